//! What LLDP says is at the other end of a port's cable.

use std::net::IpAddr;

use bertrace_wire::lldp;
use bertrace_wire::port_records::pages::NeighbourPages;
use serde::{Deserialize, Serialize};

/// A port's LLDP neighbour. All its text is printable ASCII. Text that was too long for a port record
/// ends in [`Neighbour::CUT`].
#[derive(Debug, Clone, PartialEq, Eq, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Neighbour {
    /// Its system name.
    pub name: Option<String>,
    /// The ID of its chassis. A MAC address is written as `02:00:00:00:00:01`.
    pub chassis: Option<String>,
    /// The ID of its port: a name, a number or a MAC address.
    pub port: Option<String>,
    /// The description of that port.
    pub port_description: Option<String>,
    /// Its management addresses.
    pub addresses: Vec<IpAddr>,
    /// Whether it says that it bridges.
    pub bridges: Option<bool>,
    /// Whether it says that it routes.
    pub routes: Option<bool>,
    /// How many further neighbours the port hears. Several are heard through a switch that passes LLDP on.
    pub others: u8,
}

impl Neighbour {
    /// What stands for the rest of a text that was cut.
    pub const CUT: &str = NeighbourPages::CUT;

    /// What people call its port. An ID that is a MAC address or a number says less than a description.
    #[doc(hidden)]
    pub fn port_name(&self) -> Option<&str> {
        let is_a_name = |id: &&str| !id.chars().all(|c| c.is_ascii_hexdigit() || c == ':');
        let id = self.port.as_deref();
        id.filter(is_a_name).or(self.port_description.as_deref()).or(id)
    }
}

impl From<&lldp::Neighbour> for Neighbour {
    fn from(neighbour: &lldp::Neighbour) -> Self {
        Self {
            name: text(&neighbour.name),
            chassis: neighbour.chassis.as_ref().and_then(id_text),
            port: neighbour.port.as_ref().and_then(id_text),
            port_description: text(&neighbour.port_description),
            addresses: neighbour.addresses.clone(),
            bridges: neighbour.is_bridge,
            routes: neighbour.is_router,
            others: 0,
        }
    }
}

/// An ID as a report has it.
pub fn id_text(id: &lldp::Id) -> Option<String> {
    match id {
        lldp::Id::Mac(mac) => Some(mac_text(*mac)),
        lldp::Id::Address(address) => Some(address.to_string()),
        lldp::Id::Other(bytes) => text(bytes),
    }
}

/// A monitor writes thousands of these a second, for which `format!` is too slow.
fn mac_text(mac: [u8; 6]) -> String {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let mut text = String::with_capacity(3 * mac.len());
    for byte in mac {
        text.extend([byte >> 4, byte & 0xF].map(|digit| char::from(DIGITS[usize::from(digit)])));
        text.push(':');
    }
    text.pop();
    text
}

/// A name from outside as a report has it. Some devices pad their names with zeros.
pub fn text(bytes: &[u8]) -> Option<String> {
    let len = bytes.iter().rposition(|&byte| byte != 0)? + 1;
    Some(bytes[..len].escape_ascii().to_string())
}

/// Whether `heard`, which may have been cut, is the text `whole`. Case does not matter.
pub(crate) fn is_same_text(heard: &str, whole: &str) -> bool {
    match heard.strip_suffix(Neighbour::CUT) {
        Some(start) => whole.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start)),
        None => heard.eq_ignore_ascii_case(whole),
    }
}

/// A host's name without its domain, in lower case.
pub(crate) fn host_part(name: &str) -> String {
    let is_address = name.parse::<IpAddr>().is_ok();
    let host = name.split('.').next().filter(|_| !is_address);
    host.unwrap_or(name).to_ascii_lowercase()
}

/// Whether an ID is a MAC address.
pub(crate) fn is_mac(id: &str) -> bool {
    id.len() == 17
        && id.split(':').all(|byte| byte.len() == 2 && u8::from_str_radix(byte, 16).is_ok())
}
