//! The two ports of a link, and whether one cable joins them.

use crate::identity::neighbour::ExpectedNeighbour;
use crate::link::{Link, LinkEnd, LinkEnds, NodeName};
use crate::report::{Hop, Neighbour, Optics, Port};
use crate::sentences::repair::Doubt;

#[derive(Debug, Clone, Copy)]
pub(super) struct End<'a> {
    pub name: LinkEnd<'a>,
    pub port: Option<&'a Port>,
    /// The node's row. The end of the test that sends has none.
    row: Option<&'a Hop>,
}

impl<'a> End<'a> {
    pub fn optics(&self) -> Option<&'a Optics> {
        self.port.filter(|port| !port.stale)?.optics.as_deref()
    }

    fn is_lag(&self) -> bool {
        self.optics().is_some_and(|optics| optics.of_member)
    }

    /// Whether LLDP on this port shows something else than the `other` end.
    fn hears_other_than(&self, other: &Self) -> bool {
        let neighbour = self.port.and_then(|port| port.neighbour.as_deref());
        neighbour.is_some_and(|neighbour| neighbour.others > 0 || !other.can_be(neighbour))
    }

    fn can_be(&self, neighbour: &Neighbour) -> bool {
        let expected = ExpectedNeighbour {
            name: if let NodeName::Name(name) = self.name.node { Some(name) } else { None },
            address: self.row.and_then(|row| row.address),
            port_name: self.name.interface,
            mac: self.port.and_then(|port| port.mac.as_deref()),
        };
        expected.can_be(neighbour)
    }
}

/// A link as the rules see it. Its errors are counted at `to`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cable<'a> {
    pub from: End<'a>,
    pub to: End<'a>,
    /// Why the port at `from` may not be at the other end of the cable at `to`.
    pub gap: Option<Doubt>,
}

impl<'a> Cable<'a> {
    /// The neighbours are not looked at if they are known to agree.
    pub fn of(link: &Link<'a>, neighbours_agree: bool) -> Self {
        let names = link.ends();
        let hop = link.hop();
        let sending_row = hop.hop.checked_sub(2).and_then(|index| link.hops().get(index));
        let from = End { name: names.from, port: link.sending_port(), row: sending_row };
        let to = End { name: names.to, port: hop.ingress_port.as_ref(), row: Some(hop) };
        // A device has got its row by following LLDP.
        let follows_lldp = neighbours_agree
            || [from, to].iter().any(|end| end.row.is_some_and(|row| row.device.is_some()));
        let gap = if hop.hidden {
            Some(Doubt::NotOneLink)
        } else if !follows_lldp && (from.hears_other_than(&to) || to.hears_other_than(&from)) {
            Some(Doubt::DeviceBetween)
        } else if from.is_lag() || to.is_lag() {
            Some(Doubt::Lag)
        } else if from.optics().zip(to.optics()).is_some_and(|(from, to)| differ(from, to)) {
            Some(Doubt::ModulesDiffer)
        } else {
            None
        };
        Self { from, to, gap }
    }

    /// The other direction.
    pub fn reversed(self) -> Self {
        Self { from: self.to, to: self.from, ..self }
    }

    pub fn names(&self) -> LinkEnds<'a> {
        LinkEnds { from: self.from.name, to: self.to.name }
    }

    /// The receiving end, and then the sending one if it is on the same cable.
    pub fn own_ends(&self) -> impl Iterator<Item = End<'a>> + use<'a> {
        [Some(self.to), self.gap.is_none().then_some(self.from)].into_iter().flatten()
    }
}

/// Whether two modules cannot have one cable between them. Those of a breakout can, but nothing says
/// which of the many lanes leads to the one.
fn differ(one: &Optics, other: &Optics) -> bool {
    let lanes = [one.lanes.len(), other.lanes.len()];
    one.medium.zip(other.medium).is_some_and(|(one, other)| one != other)
        || !lanes.contains(&0) && lanes[0] != lanes[1]
}
