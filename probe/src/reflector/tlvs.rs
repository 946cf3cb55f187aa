//! Answers a request's TLVs in place, one by one.

use bertrace_wire::tlv::{self, Tlv, flag};
use bertrace_wire::values::{
    AccessReport, ClassOfService, DirectMeasurement, FollowUp, Location, MicroSession,
    TimestampInformation,
};
use bertrace_wire::{CodePoints, DIGEST_LEN, check, options, reflected};

use super::{Disclosure, ReflectorSettings, ber};
use crate::Datagram;

/// Lists the TLVs from `start` up to the first that is malformed, and returns where that one is.
pub(super) fn survey(
    payload: &[u8],
    start: usize,
    types: &CodePoints,
    tlvs: &mut Vec<Tlv>,
) -> Option<usize> {
    tlvs.clear();
    let mut at = start;
    // Zeros behind the base packet are TWAMP Light's padding, and come back as they are.
    while payload.iter().skip(at).take(2).any(|&octet| octet != 0) {
        let Some(tlv) = Tlv::parse(payload, at).ok().filter(|tlv| has_valid_length(tlv, types))
        else {
            return Some(at);
        };
        at = tlv.value.end;
        tlvs.push(tlv);
    }
    None
}

fn has_valid_length(tlv: &Tlv, types: &CodePoints) -> bool {
    let len = tlv.value.len();
    match tlv.kind {
        // Those for private use start with an enterprise number.
        tlv::LOCATION | tlv::TIMESTAMP_INFORMATION | 252..=254 => len >= 4,
        tlv::CLASS_OF_SERVICE | tlv::ACCESS_REPORT | tlv::MICRO_SESSION => len == 4,
        tlv::DIRECT_MEASUREMENT => len == 12,
        tlv::FOLLOW_UP => len == 16,
        tlv::HMAC => len == DIGEST_LEN,
        kind => ber::is_well_formed(tlv, types)
            .unwrap_or_else(|| types.list_of(kind).is_none_or(|list| list.check_len(len).is_ok())),
    }
}

/// Flags the malformed TLV at `at`. What follows it is only copied.
pub(super) fn refuse(payload: &mut [u8], at: usize, types: &CodePoints) {
    match Tlv::parse(payload, at) {
        Ok(Tlv { kind: tlv::FOLLOW_UP, value, .. }) => payload[value].fill(0),
        Ok(Tlv { kind, .. }) if kind == types.ber_combined => {
            payload[at] = flag::MALFORMED | flag::NOT_MET;
            return;
        }
        _ => {}
    }
    payload[at] = flag::MALFORMED;
}

/// What the answers are made from.
#[derive(Debug)]
pub(super) struct Answers<'a> {
    pub settings: &'a ReflectorSettings,
    pub request: &'a Datagram<'a>,
    /// The Hop-by-Hop header with the reflector's own entry, until a TLV has taken it.
    pub hop_by_hop: &'a [u8],
    /// Whether that holds a trace which grew on the way.
    pub has_grown: bool,
    /// The other extension headers that no TLV has taken or passed over.
    pub later_headers: &'a [u8],
    /// The fixed header, until a TLV has taken it or it is too late to ask for it.
    pub ip_header: &'a [u8],
    pub clock_source: u8,
    /// The test's requests so far, this one included.
    pub requests: u32,
    pub follow_up: FollowUp,
    /// The DSCP that a Class of Service TLV has got for the reply.
    pub dscp: Option<u8>,
}

impl Answers<'_> {
    /// Fills in the `value` of a well-formed TLV, and returns its flags.
    pub fn answer(&mut self, tlv: &Tlv, value: &mut [u8]) -> u8 {
        let types = &self.settings.node.code_points;
        let is_met = match tlv.kind {
            tlv::EXTRA_PADDING => Some(true),
            tlv::LOCATION => Some(self.location().answer(value, self.request.source.is_ipv6())),
            tlv::TIMESTAMP_INFORMATION => {
                let (source, method) =
                    ([self.clock_source; 2], [TimestampInformation::SOFTWARE; 2]);
                Some(put(value, &TimestampInformation { source, method }.encode()))
            }
            tlv::CLASS_OF_SERVICE => ClassOfService::parse(value)
                .map(|asked| put(value, &self.class_of_service(asked).encode())),
            tlv::DIRECT_MEASUREMENT => DirectMeasurement::parse(value).map(|counts| {
                let counts = DirectMeasurement {
                    received: self.requests,
                    reflected: self.requests,
                    ..counts
                };
                put(value, &counts.encode())
            }),
            // An unknown network is not acted on. It stays in the reply, which keeps its length.
            tlv::ACCESS_REPORT => AccessReport::parse(value)
                .filter(|report| report.is_valid())
                .map(|report| put(value, &report.encode())),
            tlv::FOLLOW_UP => Some(put(value, &self.follow_up.encode())),
            tlv::HMAC => self.settings.authentication.is_some().then_some(true),
            tlv::MICRO_SESSION => MicroSession::parse(value)
                .zip(self.request.member_id)
                .map(|(ids, reflector)| put(value, &MicroSession { reflector, ..ids }.encode())),
            kind if kind == types.fixed_header => Some(self.fixed_header(value)),
            kind if kind == types.reflected_header => Some(self.extension_header(value)),
            kind if kind == types.check => check::is_well_placed(&tlv.value).then_some(true),
            kind => types.list_of(kind).map(|_| true),
        };
        is_met.map_or(flag::UNRECOGNISED, |is_met| if is_met { 0 } else { flag::NOT_MET })
    }

    fn location(&self) -> Location<'_> {
        let tells = |what| self.settings.discloses(what);
        let ends = [self.request.source, self.request.destination];
        Location {
            ports: ends.map(|end| tells(Disclosure::Ports).then_some(end.port())),
            addresses: ends.map(|end| tells(Disclosure::Addresses).then_some(end.ip())),
            source_mac: tells(Disclosure::Mac).then_some(self.request.source_mac),
        }
    }

    fn class_of_service(&mut self, asked: ClassOfService) -> ClassOfService {
        let received_class = self.request.traffic_class;
        let is_allowed = self.settings.allows_dscp(asked.wanted_dscp);
        // A reply has one DSCP, which the first of these TLVs decides.
        let dscp = *self.dscp.get_or_insert(if is_allowed {
            asked.wanted_dscp
        } else {
            received_class >> 2
        });
        ClassOfService {
            received_class,
            refused: !is_allowed || dscp != asked.wanted_dscp,
            ..asked
        }
    }

    fn fixed_header(&mut self, value: &mut [u8]) -> bool {
        let is_met = self.settings.discloses(Disclosure::IpHeader)
            && reflected::answer_fixed(value, self.ip_header);
        if is_met {
            self.ip_header = &[];
        }
        is_met
    }

    /// Headers are asked for from the outside in, and each is given once.
    fn extension_header(&mut self, value: &mut [u8]) -> bool {
        self.ip_header = &[];
        if !self.settings.discloses(Disclosure::ExtensionHeaders) {
            return false;
        } else if reflected::answer(value, self.hop_by_hop, self.has_grown) {
            self.hop_by_hop = &[];
            return true;
        }
        let mut rest = self.later_headers;
        while let Ok(header) = options::header(rest) {
            rest = &rest[header.len()..];
            if reflected::answer(value, header, false) {
                (self.hop_by_hop, self.later_headers) = (&[], rest);
                return true;
            }
        }
        false
    }
}

fn put(value: &mut [u8], answer: &[u8]) -> bool {
    value[..answer.len()].copy_from_slice(answer);
    true
}
