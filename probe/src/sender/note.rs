//! What can limit a test, and how that is put to the user.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Note {
    NoRawPermission,
    HeadersDropped,
    PortClosed,
    NoRoute,
    Blocked,
    ForeignReflector,
    UnknownTtl,
    LowReplyTtl,
    ListsCut,
    TraceOverflowed,
    PathChanged,
    LoneAlarm,
    ClocksDiffer,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoRawPermission => "Sending IOAM traces needs root or CAP_NET_RAW, so the probes carried the TLVs alone.",
            Self::HeadersDropped => "The path drops packets with a Hop-by-Hop header, so the probes carried the TLVs alone.",
            Self::PortClosed => "The target refused probes: nothing listens on that port. Start `bertrace reflect` there.",
            Self::NoRoute => "Probes were returned as undeliverable: there is no route to the target.",
            Self::Blocked => "A firewall refused probes.",
            Self::ForeignReflector => "The reflector does not know the Hop-by-Hop TLVs, so it gives no reading for the link into it.",
            Self::UnknownTtl => "The reflector does not report a usable TTL, so the way out is taken to be as long as the way back.",
            Self::LowReplyTtl => "The reflector does not send with TTL 255, so routers cannot write into the TLVs on the way back.",
            Self::ListsCut => "The probes were too small to hold every list for every hop.",
            Self::TraceOverflowed => "The IOAM trace ran out of room, so later hops have no node ID.",
            Self::PathChanged => "The path changed its length during the test.",
            Self::LoneAlarm => "A single reply showed an alarm, which is too little to blame a link. Send more probes.",
            Self::ClocksDiffer => "Some delays are negative: the nodes' clocks differ by more than a link's delay.",
        })
    }
}
