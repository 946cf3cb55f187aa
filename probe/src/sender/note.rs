//! What can limit a test, and how that is put to the user.

use std::fmt;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Note {
    NoRawPermission,
    HeadersDropped,
    SomeHeadersDropped,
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
    ZeroChecksumDropped,
    RepliesHaveChecksums,
    ProbesAlternate,
    NoResidualBer,
    NoRoomForPadding,
    LoneDamage,
    ZeroSsid,
    TlvsUnverified,
    RepliesRejected,
    KeyMayDiffer,
    OtherMember,
    ChecksumsKept,
    Stopped,
    FlowIsSpread,
    TraceAlone,
    OnlyStrays,
}

impl fmt::Display for Note {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::NoRawPermission => "Sending IOAM traces needs root or CAP_NET_RAW, so the probes carried the TLVs alone.",
            Self::HeadersDropped => "The path drops packets with a Hop-by-Hop header, or routes them into a dead branch, so the probes carried the TLVs alone.",
            Self::SomeHeadersDropped => "Some flows got no reply with a Hop-by-Hop header, and went on without. Routers hash such packets differently, so a branch may be dropping everything: trace with --ioam off.",
            Self::PortClosed => "The target refused probes: nothing listens on that port. Start `bertrace reflect` there.",
            Self::NoRoute => "Probes were returned as undeliverable: there is no route to the target.",
            Self::Blocked => "A firewall refused probes.",
            Self::ForeignReflector => "The reflector does not know the Hop-by-Hop TLVs, so it gives no reading for the link into it.",
            Self::UnknownTtl => "The reflector does not report a usable TTL, so the way out is taken to be as long as the way back.",
            Self::LowReplyTtl => "The reflector does not send with TTL 255, so routers cannot write into the TLVs on the way back.",
            Self::ListsCut => "The probes were too small to hold every list for every hop.",
            Self::TraceOverflowed => "The IOAM trace ran out of room, so the later hops are not in it.",
            Self::PathChanged => "The path changed during the test.",
            Self::LoneAlarm => "Only single replies showed an alarm, which is too little to blame a link.",
            Self::ClocksDiffer => "The nodes' clocks differ by more than a link's delay. Each delay shown is half of that link's round trip.",
            Self::ZeroChecksumDropped => "The reflector or the path drops probes without a UDP checksum, so they had one. Damage behind a valid CRC then shows only as loss: it is neither counted nor located.",
            Self::RepliesHaveChecksums => "The reflector replies with a UDP checksum. On the way back, damage behind a valid CRC then shows only as loss: it is neither counted nor located.",
            Self::ProbesAlternate => "The reflector does not know the payload check, so every third probe had a UDP checksum, and only those gave the hops' figures.",
            Self::NoResidualBer => "The reflector does not count wrong bits in the padding, so damage behind a valid CRC is neither counted nor located.",
            Self::NoRoomForPadding => "Some probes were too small for padding, so damage behind a valid CRC was not looked for in them.",
            Self::LoneDamage => "Some probes were damaged behind a valid CRC, but too few in their padding to say where.",
            Self::ZeroSsid => "The reflector returns no SSID: it does not know RFC 8972, and may be a TWAMP Light reflector.",
            Self::TlvsUnverified => "The HMAC of the TLVs failed at one end, so they were discarded. Check that both ends have the same key and --auth.",
            Self::RepliesRejected => "Some replies were rejected, for a wrong HMAC or another member link's ID.",
            Self::KeyMayDiffer => "A reflector stays silent if its key or its --auth differs.",
            Self::OtherMember => "Replies were not seen to come by the chosen member link, so the figures for the way back may be another member's.",
            Self::ChecksumsKept => "The probes had a UDP checksum. Damage behind a valid CRC then shows only as loss: it is neither counted nor located.",
            Self::Stopped => "The test was ended there, as asked.",
            Self::FlowIsSpread => "The probes of one flow took several paths in turn, of which only the usual one is shown.",
            Self::TraceAlone => "Some readings come from the IOAM trace alone. It gives a BER in steps of 3e-8, and does not say among how many bits no error was seen.",
            Self::OnlyStrays => "Datagrams came from the target, but none was a STAMP reply to a probe.",
        })
    }
}
