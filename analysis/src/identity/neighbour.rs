//! Whether what a port hears by LLDP is a certain node.

use std::net::IpAddr;

use crate::report::Neighbour;
use crate::report::neighbour::{host_part, is_mac, is_same_text};

/// What is known of the node that should be at the other end of a cable, and of its port there.
#[derive(Debug, Clone, Copy)]
pub(crate) struct ExpectedNeighbour<'a> {
    pub name: Option<&'a str>,
    /// An address of the node, which need not be on that port.
    pub address: Option<IpAddr>,
    pub port_name: Option<&'a str>,
    pub mac: Option<&'a str>,
}

impl ExpectedNeighbour<'_> {
    pub fn has_mac_of(&self, heard: &Neighbour) -> bool {
        let mut ids = [&heard.port, &heard.chassis].into_iter().flatten();
        self.mac.is_some_and(|mac| ids.any(|id| id == mac))
    }

    /// Where this is in doubt it is false, since a switch that is overlooked can make a bad path `clean`.
    pub fn is(&self, heard: &Neighbour) -> bool {
        let has_name = heard.name.as_deref().zip(self.name).is_some_and(|(one, other)| {
            host_part(one) == host_part(other) || is_same_text(one, other)
        });
        let has_address = self.address.is_some_and(|address| heard.addresses.contains(&address));
        let is_port_name =
            |name: &Option<String>| name.is_some() && name.as_deref() == self.port_name;
        if self.has_mac_of(heard) || has_address {
            true
        } else if self.mac.is_some() && heard.port.as_deref().is_some_and(is_mac) {
            // Another MAC address speaks against it, but lldpd gives a bond's member the one from its label.
            has_name && is_port_name(&heard.port_description)
        } else {
            // Ports on both sides of a switch can have one name, so that counts only where nothing else can.
            has_name
                || (self.name.is_none() && heard.routes == Some(true) && is_port_name(&heard.port))
        }
    }

    /// The same, but a node of which too little is known can be any neighbour that is no switch.
    pub fn can_be(&self, heard: &Neighbour) -> bool {
        let can_compare = self.mac.is_some() || (self.name.is_some() && heard.name.is_some());
        self.is(heard) || (!can_compare && heard.bridges != Some(true))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_switch_with_the_name_of_the_next_router_is_told_by_its_mac_address() {
        let router = ExpectedNeighbour {
            name: Some("r2"),
            address: None,
            port_name: Some("eth0"),
            mac: Some("02:00:00:00:00:02"),
        };
        let heard = |port: &str| Neighbour {
            name: Some("r2.example.net".into()),
            port: Some(port.into()),
            ..Neighbour::default()
        };
        for (port, expected) in
            [("02:00:00:00:00:02", true), ("eth0", true), ("02:00:00:00:00:99", false)]
        {
            assert_eq!([router.is(&heard(port)), router.can_be(&heard(port))], [expected; 2]);
        }
        let unknown = ExpectedNeighbour { name: None, mac: None, ..router };
        assert!(!unknown.is(&heard("7")) && unknown.can_be(&heard("7")));
        assert!(!unknown.can_be(&Neighbour { bridges: Some(true), ..heard("7") }));
    }
}
