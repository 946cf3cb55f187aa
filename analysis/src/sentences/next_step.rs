//! What the operator should do: the `next_step` of a suspect or of a remark.

use std::fmt;
use std::net::IpAddr;

use super::phrases::rough_time;
use crate::report::{Code, Hop, HopSource, Missing};

#[derive(Debug, Clone, strum::IntoStaticStr, strum::VariantNames)]
#[strum(serialize_all = "kebab-case")]
pub(crate) enum NextStep {
    // For a link that is blamed.
    CleanOrReplaceOptics,
    PlanMaintenance,
    FixEarlierHop { hop: usize },
    TraceLater,
    AskReceivingNode,
    TestDevices,
    NarrowDownCorruption,
    CheckLink,
    CheckReflectorAndLink,
    LookUpstream,
    FixDuplex,
    CheckConnectors,
    RestoreCarrier,
    CheckDeadLink,
    ProveToClear,
    LocateCorruption { probes: u64 },
    CheckSwitchPorts,

    // For a link with a part to repair. `repair.rs` words these.
    CleanConnector(String),
    ReplaceFibre(String),
    ReplaceTransmitter(String),
    AddAttenuator(String),
    CoolModule(String),
    ReseatModules(String),
    FindSharedPart(String),
    ReplaceCable(String),

    // For a remark.
    AddCapacity,
    MeasureSpan,
    TraceWithoutChecksum,
    LookForPolicer,
    CheckForwarding,
    CheckExporter,
    CheckMtu,
    CheckCable,
    WatchLink,
    PlanCleaning,
    PlanNewTransmitter,
    PlanAttenuator,
    InspectLink,
    WatchDevice,
    NameCables,
    CheckRoutes,
    CheckFilters,
    CheckNextNode,
    TraceUnderlay { node: String, local: Option<IpAddr>, remote: IpAddr },
    TraceBetweenEnds { from: String, to: String },
    SendMoreTraffic { bits: f64 },
    SendMoreProbes { count: u64 },

    // For a link that was not measured.
    RunBertrace,
    SendLargerProbes,
    AskForReadings,
    RunReflector,
    TurnOnExport,
    AvoidDamage,
    RunTransitOrCheckCounters,
    CheckCounters,
    VouchForDriver,
    SupplyCounters,
    RemoveBypass,
    FindBypass,
    AddDevice,
    CheckDevice,
    WaitForDevice,
}

impl NextStep {
    /// How to get a BER for `hop`.
    pub fn for_missing_reading(hop: &Hop) -> Self {
        match (hop.missing, hop.source) {
            _ if hop.bypass().is_some() => Self::RemoveBypass,
            (Some(Missing::NotConfigured), _) => Self::AddDevice,
            (Some(Missing::PortUnknown), _) => Self::NameCables,
            (Some(Missing::Starting | Missing::Idle), _) if hop.device.is_some() => {
                Self::WaitForDevice
            }
            _ if hop.device.is_some() => Self::CheckDevice,
            (_, HopSource::Snmp) => Self::CheckDevice,
            (Some(Missing::StoppedWriting), _) => Self::FindBypass,
            (Some(Missing::UnprovenCounter), _) => Self::VouchForDriver,
            (Some(Missing::NoCounters), _) => Self::SupplyCounters,
            (_, HopSource::None | HopSource::NotReached) => Self::RunBertrace,
            (_, HopSource::NoRoom) => Self::SendLargerProbes,
            (_, HopSource::NotAsked) => Self::AskForReadings,
            (_, HopSource::NotReturned) => Self::RunReflector,
            (_, HopSource::NotExported) => Self::TurnOnExport,
            (_, HopSource::Damaged) => Self::AvoidDamage,
            (_, HopSource::Ioam) => Self::RunTransitOrCheckCounters,
            (_, HopSource::Tlv | HopSource::Local | HopSource::Export | HopSource::PortRecord) => {
                Self::CheckCounters
            }
        }
    }

    pub fn code(&self) -> Code {
        Code::new(self.into())
    }
}

const TEST_DEVICES: &str = "Move traffic off it. The fault is in a device, not in a fibre: test the line cards and memory at both ends, and any switch or transponder between them.";
const FIND_BYPASS: &str = "XDP, another tc program, an nftables flowtable or an offload may take probes past it: `bertrace check` there names the cause.";
const LINK_PARTS: &str = "the carrier and the light levels at both ends, the neighbour entry and the queue at the sending end, and any switch between them.";

impl fmt::Display for NextStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::CleanOrReplaceOptics => f.write_str("Check the receive power at the receiving end, and clean the connectors. If that does not help, replace the sending end's optic, the fibre or cable, and the receiving end's optic, in turn."),
            Self::PlanMaintenance => f.write_str("There is time to plan: check the receive power at the receiving end, and clean the connectors while FEC can still correct the errors."),
            Self::CleanConnector(ref text)
            | Self::ReplaceFibre(ref text)
            | Self::ReplaceTransmitter(ref text)
            | Self::AddAttenuator(ref text)
            | Self::CoolModule(ref text)
            | Self::ReseatModules(ref text)
            | Self::FindSharedPart(ref text)
            | Self::ReplaceCable(ref text) => f.write_str(text),
            Self::PlanCleaning => f.write_str("No alarm is raised yet. Plan to clean the connectors of that strand, and to look for a bend."),
            Self::PlanNewTransmitter => f.write_str("No alarm is raised yet. The light that leaves the sending end is weak too, so plan to replace that module."),
            Self::PlanAttenuator => f.write_str("No alarm is raised yet. Plan for an attenuator, since too much light can harm the receiver."),
            Self::InspectLink => f.write_str("There is time to plan: inspect and clean the connectors, reseat the modules or the cable, and see whether that ends it."),
            Self::FixEarlierHop { hop } => write!(f, "Fix hop {hop} first, and trace again."),
            Self::TraceLater => f.write_str("Trace again in a few minutes. `bertrace counters` at the receiving end shows whether the errors continue."),
            Self::AskReceivingNode => f.write_str("`bertrace status` at the receiving end says what the alarm is for: errors before or after FEC, or losses of carrier."),
            Self::TestDevices => f.write_str(TEST_DEVICES),
            Self::NarrowDownCorruption => write!(f, "{TEST_DEVICES} To narrow it down, run `bertrace transit` on the routers inside the span, and trace without a key."),
            Self::CheckLink => write!(f, "Check {LINK_PARTS}"),
            Self::CheckReflectorAndLink => write!(f, "Check that the target's reflector runs. Then check {LINK_PARTS}"),
            Self::LookUpstream => f.write_str("The optics of this link are probably not at fault. Look at the links into any cut-through switch in front of this port, and at the sending NIC."),
            Self::FixDuplex => f.write_str("Set both ends of the link to autonegotiate, or both to full duplex (ethtool -s). A duplex mismatch causes errors and loss on a good cable."),
            Self::CheckConnectors => f.write_str("Check the light levels at both ends, and reseat and clean the connectors and the optics. After a repair, `bertrace clear` at each end forgets the past."),
            Self::RestoreCarrier => f.write_str("Check that the device at the other end has power and that its port is enabled. Then check the fibre or cable, and the optics."),
            Self::CheckDeadLink => f.write_str("On the next router, `bertrace status` or `ip -s link` shows whether frames arrive, and whether they fail their CRC. If they arrive intact, look for a filter there."),
            Self::CheckSwitchPorts => f.write_str("Look for a port that is down on that switch, as `bertrace counters --device ADDRESS` shows, and on any behind it. Then check that the next router is up."),
            Self::CheckMtu => f.write_str("Compare the MTU at both ends of the link, and of any switch between them (ip link)."),
            Self::CheckCable => f.write_str("A port that falls back to a lower speed often has a damaged cable or connector. Replace the cable, unless the speed was set on purpose."),
            Self::WatchLink => f.write_str("If this recurs, `bertrace monitor` catches it as it happens. After a repair, `bertrace clear` on that node forgets it."),
            Self::WatchDevice => f.write_str("Those errors can be old. `bertrace monitor` catches them if they recur."),
            Self::NameCables => f.write_str("Turn on LLDP at both ends of each cable there, and let every device be asked by SNMP. Or list the cables in [[cable]] tables."),
            Self::AddDevice => f.write_str("Add a [[device]] table with its management address and its SNMP secret to the configuration."),
            Self::CheckDevice => f.write_str("`bertrace counters --device ADDRESS` shows what the device answers, and `bertrace check` what it lacks."),
            Self::WaitForDevice => f.write_str("Trace for longer, with -c. Some devices renew their counters only every 10 to 60 s."),
            Self::CheckRoutes => f.write_str("Check that port, and the node's route to the target."),
            Self::CheckFilters => f.write_str("Look for a filter on the next node that drops UDP to the STAMP port."),
            Self::CheckNextNode => f.write_str("Check that the next node is up, and that no firewall there drops UDP to the STAMP port."),
            Self::TraceUnderlay { ref node, local: Some(local), remote } => write!(f, "On {node}, trace the underlay with `bertrace {remote} -a {local}`."),
            Self::TraceUnderlay { ref node, local: None, remote } => write!(f, "On {node}, trace the underlay with `bertrace {remote}`."),
            Self::TraceBetweenEnds { ref from, ref to } => write!(f, "Trace the underlay from {from} to {to}, with an address that is routed outside the tunnel."),
            Self::VouchForDriver => f.write_str("`bertrace check` there names the driver. If it does fill rx_crc_errors, vouch for it with `fills-rx-crc-errors = true` in a [[driver]] table; otherwise name its CRC counter there."),
            Self::SupplyCounters => f.write_str("If a switch chip or a hypervisor has the port's real counters, supply them there as files, with --counters-dir."),
            Self::AddCapacity => f.write_str("Move traffic off the link, or add capacity. Its optics are not at fault."),
            Self::MeasureSpan => f.write_str("Measure every link of the span, to tell bit errors from congestion."),
            Self::TraceWithoutChecksum => f.write_str("If an earlier hop damages probes behind a valid CRC, the far end drops them for their UDP checksum. Trace without a checksum, to a bertrace reflector."),
            Self::LookForPolicer => f.write_str("Look for a policer, or for bursts that fill the sending end's queue (tc -s qdisc)."),
            Self::CheckForwarding => f.write_str("Check its routes and its firewall, and the carrier and the MTU of its outgoing interface."),
            Self::CheckExporter => f.write_str("Check the receiving node, its --export-rate and its route to the collector. If that route uses this link, the link may be dead."),
            Self::SendMoreTraffic { bits } => write!(f, "If that is above the node's threshold, about {bits:.0e} bits on the link will raise the alarm: {} at 1 Gb/s. With a reflector at the far end, `--prove {:.0e}` sends them.", rough_time(bits / 1e9), 3.0 / bits),
            Self::ProveToClear => f.write_str("The port has counted no error in this test, but its alarm still stands. Clearing it takes as many clean bits as a proof of its `reuse` threshold, which is `--prove 1e-11` by default, and longer if the alarm is held. `bertrace clear` forgets it at once, on the host whose daemon reads the port."),
            Self::LocateCorruption { probes } => write!(f, "{TEST_DEVICES} Routers that run `bertrace transit` count wrong bits in probes, so a trace without a key and with `-s mtu -i 1ms -c {probes}` can narrow it down."),
            Self::SendMoreProbes { count } => write!(f, "Trace again with -c {count}."),
            Self::RunBertrace => write!(f, "Run `bertrace transit` there, with that port among its interfaces. If that node is the far end, it needs `bertrace reflect` instead, and if it cannot run bertrace, a [[device]] table for SNMP. If it runs already, {FIND_BYPASS}"),
            Self::FindBypass => write!(f, "Unless bertrace has stopped there, {FIND_BYPASS}"),
            Self::RemoveBypass => f.write_str("`bertrace check` on that router names it, and says what to do."),
            Self::SendLargerProbes => f.write_str("Leave out -s, or raise it. With a key, trace at most 20 hops at a time."),
            Self::AskForReadings => f.write_str("Leave out --twamp-light and --hbh-tlvs. With a key, trace over IPv6, as root or with CAP_NET_RAW."),
            Self::RunReflector => f.write_str("Run `bertrace reflect` at the far end, on another port if need be, or on a host next to it. A trace from there towards this host also reads the reverse direction."),
            Self::TurnOnExport => write!(f, "Add --export there: to `bertrace transit` on a router, or to `bertrace reflect` and `bertrace trace` at the ends. If it has that flag, {FIND_BYPASS}"),
            Self::AvoidDamage => f.write_str("Fix the hop that corrupts data, or trace with --no-residual and more probes."),
            Self::RunTransitOrCheckCounters => f.write_str("Run `bertrace transit` there. If it runs already, `bertrace status` there says why it has no reading."),
            Self::CheckCounters => f.write_str("Run `bertrace status` there to see why, or `bertrace counters --watch` on this host. A reading needs traffic on the link and three polls, which take 3 s by default."),
        }
    }
}
