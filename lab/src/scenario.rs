//! The TOML file that describes a lab.

use std::time::Duration;

use serde::{Deserialize, Deserializer};

use crate::topology::Topology;
use crate::{Code, Conditions, Error};

const MAX_ROUTERS: usize = 40;
/// The wires are threads, and send every background frame for real.
const MAX_TRAFFIC_MBPS: f64 = 1000.0;

/// The IP version of the probes. The lab always has both.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Family {
    /// IPv4, with the TLVs alone.
    Ipv4,
    /// IPv6.
    #[default]
    Ipv6,
}

/// A sender, routers `r1`, `r2` and so on, and a reflector.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(default, rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct Scenario {
    /// A line about what it shows.
    pub description: String,
    /// The number of routers.
    pub routers: usize,
    /// The routers of each equal-cost path from the sender to the reflector; by default one chain.
    pub paths: Vec<Vec<String>>,
    /// The same from the reflector to the sender; by default the paths out, reversed.
    pub return_paths: Vec<Vec<String>>,
    /// Further paths out, which are wired but not in use until a route is changed.
    pub standby_paths: Vec<Vec<String>>,
    /// The IP version of the probes.
    pub family: Family,
    /// The seed of the wires' random numbers.
    pub seed: u64,
    /// The nominal speed of the links.
    pub speed_mbps: u32,
    /// The background traffic on each direction of each link.
    pub traffic_mbps: f64,
    /// The routers that only forward.
    pub without_bertrace: Vec<String>,
    /// The routers that run the kernel's IOAM instead of bertrace.
    pub kernel_ioam: Vec<String>,
    /// Further arguments for each `bertrace transit`.
    pub transit_args: Vec<String>,
    /// Further arguments for `bertrace reflect`.
    pub reflect_args: Vec<String>,
    /// Further arguments for `bertrace trace`.
    pub trace_args: Vec<String>,
    /// The wires that differ from a clean one.
    #[serde(rename = "wire")]
    pub wires: Vec<WireSpec>,
}

impl Default for Scenario {
    fn default() -> Self {
        Self {
            description: String::new(),
            routers: 3,
            paths: Vec::new(),
            return_paths: Vec::new(),
            standby_paths: Vec::new(),
            family: Family::default(),
            seed: 1,
            speed_mbps: 100,
            traffic_mbps: 20.0,
            without_bertrace: Vec::new(),
            kernel_ioam: Vec::new(),
            transit_args: Vec::new(),
            reflect_args: Vec::new(),
            trace_args: Vec::new(),
            wires: Vec::new(),
        }
    }
}

/// One direction of one link.
#[derive(Debug, Clone, PartialEq, Default, Deserialize)]
#[serde(rename_all = "kebab-case", deny_unknown_fields)]
#[non_exhaustive]
pub struct WireSpec {
    /// The node that sends.
    pub from: String,
    /// The node that receives.
    pub to: String,
    /// The share of bits that are flipped on the line, before any FEC.
    #[serde(default)]
    pub ber: f64,
    /// The share of bits that are flipped in the nodes' packets behind the CRC, with no error counted.
    #[serde(default)]
    pub silent_ber: f64,
    /// The octets at the start of each IP packet that this spares.
    #[serde(default)]
    pub silent_offset: usize,
    /// The code that repairs the flips on the line.
    pub fec: Option<Code>,
    /// The share of frames that are dropped with no error counted, as by a full queue.
    #[serde(default)]
    pub loss: f64,
    /// The time that a frame takes.
    #[serde(default, deserialize_with = "duration")]
    pub delay: Duration,
    /// Whether it drops IPv6 packets with a Hop-by-Hop header.
    #[serde(default)]
    pub drop_hop_by_hop: bool,
    /// Its own background traffic.
    pub traffic_mbps: Option<f64>,
    /// The speed of the link, in both directions.
    pub speed_mbps: Option<u32>,
    /// The MTU of the link, in both directions.
    pub mtu: Option<u16>,
}

fn duration<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    humantime::parse_duration(&String::deserialize(deserializer)?).map_err(serde::de::Error::custom)
}

impl WireSpec {
    /// Whether an operator should be told of it: it loses or corrupts frames, or its FEC is near the limit.
    pub fn is_faulty(&self) -> bool {
        self.silent_ber > 0.0 || self.ber > self.fec.map_or(0.0, |code| code.limit() / 10.0)
    }
}

impl Scenario {
    /// Reads and checks a scenario.
    pub fn parse(toml: &str) -> Result<Self, Error> {
        let scenario: Self = toml::from_str(toml)
            .map_err(|error| Error::Scenario(error.to_string().trim_end().into()))?;
        scenario.topology()?;
        Ok(scenario)
    }

    /// The nodes and links, if every name and number makes sense.
    pub(crate) fn topology(&self) -> Result<Topology, Error> {
        check("routers", self.routers, 0, MAX_ROUTERS).map_err(Error::Scenario)?;
        let topology = Topology::new(self).map_err(Error::Scenario)?;
        self.check(&topology).map_err(Error::Scenario)?;
        Ok(topology)
    }

    fn check(&self, topology: &Topology) -> Result<(), String> {
        check_rates(self.speed_mbps, self.traffic_mbps)?;
        for name in self.without_bertrace.iter().chain(&self.kernel_ioam) {
            if !topology.is_router(topology.node(name)?) {
                return Err(format!("{name:?} is no router"));
            }
        }
        for (position, wire) in self.wires.iter().enumerate() {
            let is_repeated = self.wires[..position]
                .iter()
                .any(|other| (&other.from, &other.to) == (&wire.from, &wire.to));
            let check_wire = || {
                topology.link(&wire.from, &wire.to)?;
                check("ber", wire.ber, 0.0, 0.5)?;
                check("silent-ber", wire.silent_ber, 0.0, 0.5)?;
                check("loss", wire.loss, 0.0, 1.0)?;
                check("delay", wire.delay, Duration::ZERO, Duration::from_secs(10))?;
                check("mtu", wire.mtu.unwrap_or(1500), 1280, 9216)?;
                let Conditions { speed_mbps, traffic_mbps, .. } =
                    self.conditions(&wire.from, &wire.to);
                check_rates(speed_mbps, traffic_mbps)?;
                if is_repeated { Err("it is described twice".into()) } else { Ok(()) }
            };
            check_wire().map_err(|problem: String| {
                format!("the wire from {:?} to {:?}: {problem}", wire.from, wire.to)
            })?;
        }
        Ok(())
    }

    fn wire(&self, from: &str, to: &str) -> Option<&WireSpec> {
        self.wires.iter().find(|wire| wire.from == from && wire.to == to)
    }

    /// A setting of the whole link, from either of its wires.
    fn of_link<T>(
        &self,
        from: &str,
        to: &str,
        setting: impl Fn(&WireSpec) -> Option<T>,
    ) -> Option<T> {
        [self.wire(from, to), self.wire(to, from)].into_iter().flatten().find_map(setting)
    }

    pub(crate) fn mtu(&self, from: &str, to: &str) -> u16 {
        self.of_link(from, to, |wire| wire.mtu).unwrap_or(1500)
    }

    pub(crate) fn conditions(&self, from: &str, to: &str) -> Conditions {
        let wire = self.wire(from, to).cloned().unwrap_or_default();
        Conditions {
            ber: wire.ber,
            silent_ber: wire.silent_ber,
            silent_offset: wire.silent_offset,
            fec: self.of_link(from, to, |wire| wire.fec),
            loss: wire.loss,
            delay: wire.delay,
            drop_hop_by_hop: wire.drop_hop_by_hop,
            traffic_mbps: wire.traffic_mbps.unwrap_or(self.traffic_mbps),
            speed_mbps: self.of_link(from, to, |wire| wire.speed_mbps).unwrap_or(self.speed_mbps),
        }
    }
}

fn check<T: PartialOrd + Copy + std::fmt::Debug>(
    key: &str,
    value: T,
    least: T,
    most: T,
) -> Result<(), String> {
    if (least..=most).contains(&value) {
        Ok(())
    } else {
        Err(format!("{key} is {value:?}, but must be from {least:?} to {most:?}"))
    }
}

fn check_rates(speed_mbps: u32, traffic_mbps: f64) -> Result<(), String> {
    check("speed-mbps", speed_mbps, 1, 1_600_000)?;
    check("traffic-mbps", traffic_mbps, 0.0, MAX_TRAFFIC_MBPS.min(speed_mbps.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wire_is_one_direction_and_a_speed_is_both() {
        let scenario =
            Scenario::parse("[[wire]]\nfrom='r2'\nto='r1'\nber=1e-6\ndelay='5ms'\nspeed-mbps=1000")
                .unwrap();
        let (there, back) = (scenario.conditions("r2", "r1"), scenario.conditions("r1", "r2"));
        assert_eq!(
            (there.ber, there.delay, there.speed_mbps),
            (1e-6, Duration::from_millis(5), 1000)
        );
        assert_eq!((back.ber, back.delay, back.speed_mbps), (0.0, Duration::ZERO, 1000));
    }

    #[test]
    fn mistakes_are_named() {
        let wire = |rest: &str| format!("[[wire]]\nfrom='r1'\n{rest}");
        for (toml, text) in [
            ("rooters = 2".into(), "unknown field `rooters`"),
            ("routers = 41".into(), "routers is 41, but must be from 0 to 40"),
            ("traffic-mbps = 101".into(), "from 0.0 to 100.0"),
            ("kernel-ioam = ['sender']".into(), "\"sender\" is no router"),
            ("paths = [['r1', 'r3']]".into(), "r2 is on no path"),
            ("paths = [['r1', 'r3'], ['r2', 'r3']]".into(), "the same router next to the sender"),
            ("paths = [['r1', 'r2', 'r1', 'r3']]".into(), "each once"),
            (
                "routers = 4\npaths = [['r1', 'r2', 'r3', 'r4'], ['r1', 'r3', 'r2', 'r4']]".into(),
                "a loop",
            ),
            (wire("to='r4'"), "the nodes are sender, r1, r2, r3, reflector"),
            (wire("to='r3'"), "not neighbours"),
            (wire("to='r2'\nber=nan"), "ber is NaN"),
            (wire("to='r2'\ndelay='5'"), "line 4"),
            (wire("to='r2'\n").repeat(2), "twice"),
        ] {
            let message = Scenario::parse(&toml).unwrap_err().to_string();
            assert!(message.contains(text), "{toml}: {message}");
        }
    }
}
