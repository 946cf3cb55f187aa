//! The running kernel's counters, with the best source chosen for each port.
//!
//! CRC errors come from the standard MAC group, else from the driver's own counter, else from the
//! link statistics. FEC counters come from the FEC statistics, else from the driver's own. Every
//! ethtool request holds the kernel's RTNL lock, so a port is asked only for what it proved to have.

use std::collections::HashMap;
use std::ffi::OsStr;
use std::io;
use std::time::{Duration, Instant};

use bertrace_netlink::{Connection, Link, LinkType, Protocol, links};

use super::ethtool::{Ethtool, LinkModes, MacCounters};
use super::private::{Names, Private};
use super::{Driver, Drivers, Host, Interface, Stacking, named};
use crate::{Error, Fec, FecCounters, FrameCounters, Missing, Sample, Source, text};

/// How often a port is asked again what it has, besides whenever its link comes or goes.
const SURVEY_INTERVAL: Duration = Duration::from_mins(1);

/// The requests about one port, so that tests can stand in for a card.
trait Cards: std::fmt::Debug + Send {
    fn driver(&mut self, name: &OsStr) -> Option<String>;
    fn link_modes(&mut self, index: u32) -> Option<LinkModes>;
    fn fec(&mut self, index: u32) -> Option<(Option<Fec>, FecCounters)>;
    fn mac(&mut self, index: u32) -> Option<MacCounters>;
    fn names(&mut self, name: &OsStr) -> Option<Names>;
    fn values(&mut self, name: &OsStr) -> Option<Vec<u64>>;
}

/// Either way of asking can be missing: ethtool netlink is a kernel option.
#[derive(Debug)]
struct RealCards(Option<Ethtool>, Option<Private>);

impl Cards for RealCards {
    fn driver(&mut self, name: &OsStr) -> Option<String> {
        self.1.as_mut()?.driver(name).ok()
    }
    fn link_modes(&mut self, index: u32) -> Option<LinkModes> {
        self.0.as_mut()?.link_modes(index).ok()
    }
    fn fec(&mut self, index: u32) -> Option<(Option<Fec>, FecCounters)> {
        self.0.as_mut()?.fec(index).ok()
    }
    fn mac(&mut self, index: u32) -> Option<MacCounters> {
        self.0.as_mut()?.mac(index).ok()
    }
    fn names(&mut self, name: &OsStr) -> Option<Names> {
        self.1.as_mut()?.names(name).ok()
    }
    fn values(&mut self, name: &OsStr) -> Option<Vec<u64>> {
        self.1.as_mut()?.values(name).ok()
    }
}

/// What a port has been found to offer. A request that once answered is kept, since firmware can
/// fail for a single read.
#[derive(Debug, Default)]
struct Port {
    /// When it was last surveyed, and the link's state then.
    surveyed: Option<(Duration, bool, Option<u64>, bool)>,
    driver: Option<String>,
    modes: LinkModes,
    has_fec: bool,
    has_mac: bool,
    /// The driver's own counters, if they add anything.
    names: Option<Names>,
}

impl Port {
    fn read(
        &mut self,
        cards: &mut dyn Cards,
        drivers: &Drivers,
        link: &Link,
        wanted: bool,
        now: Duration,
    ) -> Sample {
        let state = (link.running, link.carrier_changes, wanted);
        let survey = self.surveyed.is_none_or(|(at, running, changes, wanted)| {
            (running, changes, wanted) != state || now.saturating_sub(at) >= SURVEY_INTERVAL
        });
        if survey {
            self.surveyed = Some((now, state.0, state.1, state.2));
            self.driver = cards.driver(&link.name).or(self.driver.take()).or(link.kind.clone());
            self.modes = cards.link_modes(link.index).unwrap_or(self.modes);
        }
        let mut sample = self.basic(drivers, link, now);
        if wanted && link.running {
            let driver = drivers.get(self.driver.as_deref());
            self.add_standard(cards, link, survey, &mut sample);
            if let Some(driver) = driver {
                self.add_private(cards, driver, link, survey, &mut sample);
                sample.frames = sample.frames.map(|frames| driver.qualify(frames));
                sample.fec_counters.narrow = driver.blocks_are_32_bit;
            }
        }
        sample
    }

    fn basic(&self, drivers: &Drivers, link: &Link, now: Duration) -> Sample {
        // A DSA port has a kind, like a software device, but is a port of a real switch.
        let is_software = link.link_type != LinkType::Ethernet
            || link.kind.as_ref().is_some_and(|kind| kind != "dsa");
        let frames = link.stats.map(|s| {
            FrameCounters::new(Source::Rtnetlink, s.rx_crc_errors, s.rx_packets, s.rx_bytes)
        });
        Sample {
            at: now,
            driver: self.driver.as_ref().map(text::printable),
            down: !link.running,
            carrier_changes: link.carrier_changes,
            speed: self.modes.speed,
            lanes: self.modes.lanes,
            frames: frames
                .and_then(|frames| drivers.basic(self.driver.as_deref(), is_software, frames)),
            rx_bytes: link.stats.map(|stats| stats.rx_bytes),
            tx_bytes: link.stats.map(|stats| stats.tx_bytes),
            ..Sample::default()
        }
    }

    fn add_standard(
        &mut self,
        cards: &mut dyn Cards,
        link: &Link,
        survey: bool,
        sample: &mut Sample,
    ) {
        if (survey || self.has_fec)
            && let Some((mode, counters)) = cards.fec(link.index)
        {
            self.has_fec = true;
            (sample.fec, sample.fec_counters) = (mode, counters);
        }
        if (survey || self.has_mac)
            && let Some(MacCounters { fcs_errors: Some(errors), frames, octets }) =
                cards.mac(link.index)
            && let Some((packets, bytes)) = frames.zip(octets).or(traffic(link))
        {
            self.has_mac = true;
            sample.frames = Some(FrameCounters::new(Source::EthtoolMac, errors, packets, bytes));
        }
    }

    fn add_private(
        &mut self,
        cards: &mut dyn Cards,
        driver: &Driver,
        link: &Link,
        survey: bool,
        sample: &mut Sample,
    ) {
        let counters = &sample.fec_counters;
        let needs_crc = !self.has_mac && driver.crc_errors.is_some();
        let needs_fec = sample.fec != Some(Fec::Off)
            && (counters.corrected_bits.is_none() && driver.corrected_bits.is_some()
                || counters.uncorrectable_blocks.is_none()
                    && driver.uncorrectable_blocks.is_some()
                || counters.corrected_blocks.is_none() && driver.corrected_blocks.is_some()
                || counters.lanes.is_empty() && driver.lanes.is_some());
        if !needs_crc && !needs_fec {
            return;
        }
        let Some(values) = cards.values(&link.name) else { return };
        if survey || !self.names.as_ref().is_some_and(|names| names.fit(&values)) {
            self.names = cards.names(&link.name).map(|mut names| {
                names.retain(|name| driver.uses(name));
                names
            });
        }
        let Some(names) = self.names.as_ref().filter(|names| names.fit(&values)) else { return };
        let lookup = |name: &str| values.get(names.position(name)?).copied();
        if needs_crc {
            sample.frames =
                named::frames(&[driver], &lookup, Source::Driver, traffic(link)).or(sample.frames);
        }
        let (own, standard) =
            (named::fec(&[driver], &lookup, Source::Driver), &mut sample.fec_counters);
        if standard.totals().next().is_none() {
            *standard = own;
        } else {
            standard.corrected_bits = standard.corrected_bits.or(own.corrected_bits);
            if standard.lanes.is_empty() {
                standard.lanes = own.lanes;
            }
        }
    }
}

fn traffic(link: &Link) -> Option<(u64, u64)> {
    link.stats.map(|stats| (stats.rx_packets, stats.rx_bytes))
}

#[derive(Debug)]
pub(super) struct Kernel {
    route: Connection,
    cards: RealCards,
    drivers: Drivers,
    links: HashMap<u32, Link>,
    /// When `links` was read.
    listed: Duration,
    ports: HashMap<u32, Port>,
}

impl Kernel {
    pub fn open(drivers: Drivers) -> io::Result<Self> {
        Ok(Self {
            route: Connection::open(Protocol::Route)?,
            cards: RealCards(Ethtool::open().ok(), Private::open().ok()),
            drivers,
            links: HashMap::new(),
            listed: Duration::ZERO,
            ports: HashMap::new(),
        })
    }
}

impl Host for Kernel {
    fn list(&mut self, epoch: Instant) -> Result<Vec<Interface>, Error> {
        let links = links(&mut self.route)
            .map_err(|cause| Error::Source { what: "the list of interfaces".into(), cause })?;
        self.listed = epoch.elapsed();
        let interfaces = interfaces(&links);
        self.links = links.into_iter().map(|link| (link.index, link)).collect();
        self.ports.retain(|index, _| self.links.contains_key(index));
        Ok(interfaces)
    }

    fn read(
        &mut self,
        interface: &Interface,
        wanted: bool,
        epoch: Instant,
    ) -> Result<Sample, Missing> {
        let link =
            interface.index.and_then(|index| self.links.get(&index)).ok_or(Missing::Stale)?;
        let port = self.ports.entry(link.index).or_default();
        let wanted = wanted && interface.stacking == Stacking::Port;
        let mut sample = port.read(&mut self.cards, &self.drivers, link, wanted, self.listed);
        if port.has_fec {
            // FEC rates are per time, and these counters are newer than the list.
            sample.at = epoch.elapsed();
        }
        Ok(sample)
    }
}

fn interfaces(links: &[Link]) -> Vec<Interface> {
    let names: HashMap<u32, &Link> = links.iter().map(|link| (link.index, link)).collect();
    let stacking = |link: &Link| match link.kind.as_deref() {
        Some("vlan" | "macvlan" | "macvtap" | "ipvlan" | "ipvtap" | "macsec") => {
            let lower = link.lower.and_then(|lower| names.get(&lower));
            lower.map_or(Stacking::Port, |lower| Stacking::Over(lower.name.clone()))
        }
        Some("bond" | "team") => Stacking::Bond(
            links.iter().filter(|m| m.master == Some(link.index)).map(|m| m.name.clone()).collect(),
        ),
        _ => Stacking::Port,
    };
    links
        .iter()
        .map(|link| Interface {
            name: link.name.clone(),
            index: Some(link.index),
            stacking: stacking(link),
        })
        .collect()
}

#[cfg(test)]
mod tests;
