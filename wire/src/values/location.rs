//! The Location TLV (RFC 8972 section 4.2).

use std::net::IpAddr;

use crate::bytes::{array, put, u16_at};
use crate::tlv::{self, Tlv, flag};

const PORTS_LEN: usize = 4;
// A request has the generic type. The reply has the next, or for EUI-64 and IPv6 the one after.
const SOURCE_MAC: u8 = 1;
const DESTINATION_IP: u8 = 4;
const SOURCE_IP: u8 = 7;

/// A request as the reflector saw it. `None` is a field that it does not tell.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub struct Location<'a> {
    /// The source port, then the destination port.
    pub ports: [Option<u16>; 2],
    /// The source address, then the destination address.
    pub addresses: [Option<IpAddr>; 2],
    /// The source MAC address, of six or eight octets.
    pub source_mac: Option<&'a [u8]>,
}

impl<'a> Location<'a> {
    /// The value with which a sender asks for every field.
    pub fn request() -> Vec<u8> {
        let mut value = vec![0; PORTS_LEN];
        for (kind, len) in [(SOURCE_MAC, 8), (DESTINATION_IP, 16), (SOURCE_IP, 16)] {
            tlv::push_request(&mut value, kind, len);
        }
        value
    }

    /// Fills in a request's `value`, and returns whether that was long enough for the ports.
    pub fn answer(&self, value: &mut [u8], is_ipv6: bool) -> bool {
        if value.len() < PORTS_LEN {
            return false;
        }
        put(value, 0, self.ports[1].unwrap_or(0).to_be_bytes());
        put(value, 2, self.ports[0].unwrap_or(0).to_be_bytes());
        let mut at = PORTS_LEN;
        while at < value.len() {
            let tlv = Tlv::parse(value, at).ok();
            let flags =
                tlv.as_ref().map_or(flag::MALFORMED, |tlv| self.answer_field(value, tlv, is_ipv6));
            value[at] = flags;
            let Some(tlv) = tlv.filter(|_| flags != flag::MALFORMED) else { break };
            at = tlv.value.end;
        }
        true
    }

    fn answer_field(&self, value: &mut [u8], tlv: &Tlv, is_ipv6: bool) -> u8 {
        let address = |address: Option<IpAddr>| match address {
            Some(IpAddr::V4(address)) => address.octets().to_vec(),
            Some(IpAddr::V6(address)) => address.octets().to_vec(),
            None => Vec::new(),
        };
        let mac = self.source_mac.filter(|mac| matches!(mac.len(), 6 | 8)).unwrap_or_default();
        let (len, is_long, field) = match tlv.kind {
            SOURCE_MAC => (8, mac.len() != 6, mac.to_vec()),
            DESTINATION_IP => (16, is_ipv6, address(self.addresses[1])),
            SOURCE_IP => (16, is_ipv6, address(self.addresses[0])),
            _ => return flag::UNRECOGNISED,
        };
        if tlv.value.len() != len {
            return flag::MALFORMED;
        }
        value[tlv.start() + 1] = tlv.kind + 1 + u8::from(is_long);
        value[tlv.value.clone()].fill(0);
        value[tlv.value.start..][..field.len()].copy_from_slice(&field);
        0
    }

    /// Reads a reply's value.
    pub fn parse(value: &'a [u8]) -> Option<Self> {
        let ports = value.get(..PORTS_LEN)?;
        let ports = [2, 0].map(|at| Some(u16_at(ports, at)).filter(|&port| port != 0));
        let mut location = Self { ports, ..Self::default() };
        let tlvs = tlv::iter(value, PORTS_LEN)
            .flatten()
            .take_while(|tlv| tlv.flags & flag::MALFORMED == 0);
        for tlv in tlvs.filter(|tlv| tlv.flags & flag::UNRECOGNISED == 0) {
            let field = &value[tlv.value];
            let end = usize::from(tlv.kind < SOURCE_IP);
            match (tlv.kind, field.len()) {
                _ if field.iter().all(|&octet| octet == 0) => {}
                (2, 8) => location.source_mac = Some(&field[..6]),
                (3, 8) => location.source_mac = Some(field),
                (5 | 8, 16) => location.addresses[end] = Some(array::<4>(field, 0).into()),
                (6 | 9, 16) => location.addresses[end] = Some(array::<16>(field, 0).into()),
                _ => {}
            }
        }
        Some(location)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bytes::hex;

    #[test]
    fn generic_types_become_specific_ones() {
        let addresses = [[192, 0, 2, 1], [192, 0, 2, 2]].map(|octets| Some(octets.into()));
        let seen = Location {
            ports: [Some(5000), Some(862)],
            addresses,
            source_mac: Some(&[2, 0, 0, 0, 0, 7]),
        };
        let (mut value, zeros) = (Location::request(), "00".repeat(12));
        assert!(seen.answer(&mut value, false));
        let expected = format!(
            "035e 1388  00020008 0200000000070000  00050010 c0000202{zeros}  00080010 c0000201{zeros}"
        );
        assert_eq!(value, hex(&expected));
        assert_eq!(Location::parse(&value), Some(seen));

        assert!(
            Location::default().answer(&mut value[..4], true) && !seen.answer(&mut [0; 3], true)
        );
        let mut value = Location::request();
        Location::default().answer(&mut value, true);
        assert_eq!([value[5], value[17], value[37]], [3, 6, 9]);
        assert_eq!(Location::parse(&value), Some(Location::default()));
    }

    #[test]
    fn sub_tlvs_have_flags_of_their_own() {
        let mut value = hex("00000000 a0630001 ee  80010002 0000  80040000");
        Location::default().answer(&mut value, true);
        assert_eq!(value, hex("00000000 80630001 ee  40010002 0000  80040000"));
    }
}
