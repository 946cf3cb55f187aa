//! The running kernel's interfaces and their counters, over netlink.

use std::collections::HashMap;
use std::io;
use std::time::{Duration, Instant};

use bertrace_netlink::{Connection, IfIndex, Link, Protocol, links};

use super::drivers::Drivers;
use super::host::Host;
use super::interface::{Interface, Stacking};
use super::modules::KernelModules;
use super::nic::{NicPort, Poll, is_software};
use super::requests::EthtoolRequests;
use crate::{Error, Missing, Module, Sample};

#[derive(Debug)]
pub(super) struct Kernel {
    route: Connection,
    requests: EthtoolRequests,
    drivers: Drivers,
    links: HashMap<IfIndex, Link>,
    /// When `links` was read.
    listed: Duration,
    ports: HashMap<IfIndex, NicPort>,
    modules: Option<KernelModules>,
}

impl Kernel {
    pub fn open(drivers: Drivers, read_modules: bool) -> io::Result<Self> {
        Ok(Self {
            route: Connection::open(Protocol::Route)?,
            requests: EthtoolRequests::open(),
            drivers,
            links: HashMap::new(),
            listed: Duration::ZERO,
            ports: HashMap::new(),
            modules: KernelModules::open(read_modules),
        })
    }
}

impl Host for Kernel {
    fn list(&mut self, epoch: Instant) -> Result<Vec<Interface>, Error> {
        let links = links(&mut self.route)
            .map_err(|cause| Error::Source { what: "the list of interfaces".into(), cause })?;
        self.listed = epoch.elapsed();
        let interfaces = interfaces(&links);
        self.links = links.into_iter().map(|link| (IfIndex(link.index), link)).collect();
        self.ports.retain(|index, _| self.links.contains_key(index));
        if let Some(modules) = &mut self.modules {
            modules.start_poll();
        }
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
        let port = self.ports.entry(IfIndex(link.index)).or_default();
        let wanted = wanted && interface.stacking == Stacking::Port;
        let mut sample = port.read(Poll {
            requests: &mut self.requests,
            drivers: &self.drivers,
            link,
            wanted,
            now: self.listed,
        });
        if port.has_fec_statistics() {
            // FEC rates are per time, and these counters are newer than the list.
            sample.at = epoch.elapsed();
        }
        Ok(sample)
    }

    fn module(&mut self, interface: &Interface) -> Option<Result<Module, Missing>> {
        // A port that is shut down may be asleep, and is left so.
        let link =
            self.links.get(&interface.index?).filter(|link| link.up && !is_software(link))?;
        self.modules.as_mut()?.latest(link)
    }
}

pub(super) fn interfaces(links: &[Link]) -> Vec<Interface> {
    let by_index: HashMap<u32, &Link> = links.iter().map(|link| (link.index, link)).collect();
    let members = |master: &Link| {
        let members = links.iter().filter(|member| member.master == Some(master.index));
        members.map(|member| member.name.clone()).collect()
    };
    let stacking = |link: &Link| match link.kind.as_deref() {
        Some("vlan" | "macvlan" | "macvtap" | "ipvlan" | "ipvtap" | "macsec") => {
            let lower = link.lower.and_then(|lower| by_index.get(&lower));
            lower.map_or(Stacking::Port, |lower| Stacking::Over(lower.name.clone()))
        }
        Some("bond" | "team") => Stacking::Bond(members(link)),
        Some("bridge" | "vrf") => Stacking::Group(members(link)),
        _ => Stacking::Port,
    };
    links
        .iter()
        .map(|link| Interface {
            name: link.name.clone(),
            index: Some(IfIndex(link.index)),
            stacking: stacking(link),
            added_source: None,
            has_file: false,
            has_carrier: Some(link.running),
            carrier_changes: link.carrier_changes,
        })
        .collect()
}

#[cfg(test)]
mod tests;
