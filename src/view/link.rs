//! One direction of one link in a report: what it is called, and what is held against it.

use bertrace_probe::Report;
use bertrace_probe::report::{Direction, Hop, Path, RemarkKind, Suspect};

#[derive(Debug, Clone, Copy)]
pub struct Link<'a> {
    pub report: &'a Report,
    /// The path's index.
    pub path: usize,
    pub direction: Direction,
    pub hop: usize,
}

/// What a row is marked with, the gravest last.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    None,
    Congested,
    /// It is in a span that holds a fault, or its errors may come from an earlier link.
    Doubtful,
    Bad,
}

impl Mark {
    pub fn text(self) -> &'static str {
        match self {
            Self::None => "",
            Self::Congested => "FULL",
            Self::Doubtful => "BAD?",
            Self::Bad => "BAD",
        }
    }
}

/// The links of one direction of one path.
pub fn way(
    report: &Report,
    path: usize,
    direction: Direction,
) -> impl Iterator<Item = Link<'_>> + Clone {
    (1..=report.paths[path].hops(direction).len()).map(move |hop| Link {
        report,
        path,
        direction,
        hop,
    })
}

pub fn links(report: &Report) -> impl Iterator<Item = Link<'_>> {
    (0..report.paths.len()).flat_map(move |path| {
        Direction::BOTH.into_iter().flat_map(move |direction| way(report, path, direction))
    })
}

impl<'a> Link<'a> {
    /// The last link of a suspect.
    pub fn of(report: &'a Report, suspect: &Suspect) -> Self {
        Self { report, path: suspect.path, direction: suspect.direction, hop: suspect.hop }
    }

    pub fn path(&self) -> &'a Path {
        &self.report.paths[self.path]
    }

    pub fn hop(&self) -> &'a Hop {
        &self.path().hops(self.direction)[self.hop - 1]
    }

    /// Its name among all paths and all senders: that of its receiving interface, by the node's ID
    /// or else its address. Where neither is known, it is a place on the way to one target.
    pub fn key(&self) -> String {
        let hop = self.hop();
        let node = match (self.own_id(hop), hop.address) {
            (Some(id), _) => id.to_string(),
            (None, Some(address)) => address.to_string(),
            (None, None) => format!("{}/{}/{}", self.report.target, self.direction, self.hop),
        };
        node + &hop.ingress_id.map_or_else(String::new, |id| format!("#{id}"))
    }

    /// An ID that another hop has too tells nothing.
    fn own_id(&self, hop: &Hop) -> Option<u32> {
        let hops = self.path().hops(self.direction).iter();
        hop.node_id.filter(|_| hops.filter(|other| other.node_id == hop.node_id).count() == 1)
    }

    /// The node at `position` of this link's direction. 0 is the end that sends.
    pub fn node(&self, position: usize) -> String {
        let (hops, is_forward) =
            (self.path().hops(self.direction), self.direction == Direction::Forward);
        let end = |is_far: bool| {
            let (path, report) = (self.path(), self.report);
            let (hops, is_complete, role, address) = if is_far {
                (&path.forward, path.complete.forward, "reflector", Some(report.target))
            } else {
                (&path.reverse, path.complete.reverse, "sender", report.source)
            };
            let name = hops.last().filter(|_| is_complete).and_then(|hop| hop.name.clone());
            let address = address.filter(|_| report.port == 0).map(|address| address.to_string());
            name.or(address).unwrap_or_else(|| role.into())
        };
        let is_complete =
            if is_forward { self.path().complete.forward } else { self.path().complete.reverse };
        match position.checked_sub(1).map(|index| &hops[index]) {
            None => end(!is_forward),
            Some(_) if position == hops.len() && is_complete => end(is_forward),
            Some(Hop { name: Some(name), .. }) => name.clone(),
            Some(Hop { address: Some(address), .. }) => address.to_string(),
            Some(hop) if let Some(id) = self.own_id(hop) => format!("node {id}"),
            Some(_) if position == hops.len() => "next node".into(),
            // The ways out and back can differ, so a place on one says nothing of the other.
            Some(_) => format!("{} router {position}", if is_forward { "fwd" } else { "rev" }),
        }
    }

    /// Its two ends, each with its interface if that has a name.
    pub fn ends(&self) -> [String; 2] {
        self.ends_from(self.hop)
    }

    /// The same for the span from the link `first_hop` up to this one.
    pub fn ends_from(&self, first_hop: usize) -> [String; 2] {
        let start = first_hop.checked_sub(2).map(|index| &self.path().hops(self.direction)[index]);
        let ends = [
            (first_hop - 1, start.and_then(|hop| hop.egress_name.as_ref())),
            (self.hop, self.hop().ingress_name.as_ref()),
        ];
        ends.map(|(position, interface)| {
            self.node(position) + &interface.map_or_else(String::new, |name| format!(" {name}"))
        })
    }

    /// The suspects that it is, or is part of.
    pub fn suspects(&self) -> impl Iterator<Item = &'a Suspect> + use<'a> {
        let Self { report, path, direction, hop } = *self;
        report.suspects.iter().filter(move |suspect| {
            (suspect.path, suspect.direction) == (path, direction)
                && (suspect.first_hop..=suspect.hop).contains(&hop)
        })
    }

    pub fn is_congested(&self) -> bool {
        let mut remarks =
            self.report.remarks.iter().filter(|remark| remark.kind == RemarkKind::Congestion);
        remarks.any(|remark| {
            (remark.path, remark.direction, remark.hop) == (self.path, self.direction, self.hop)
        })
    }

    pub fn mark(&self) -> Mark {
        let is_certain = |suspect: &Suspect| {
            suspect.first_hop == suspect.hop
                && suspect.passed_on_from.is_none()
                && !suspect.or_beyond
        };
        let marks = self
            .suspects()
            .map(|suspect| if is_certain(suspect) { Mark::Bad } else { Mark::Doubtful });
        marks.chain(self.is_congested().then_some(Mark::Congested)).max().unwrap_or(Mark::None)
    }
}
