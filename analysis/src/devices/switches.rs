//! Finds the switches between two nodes.
//!
//! The cables of the two nodes give the first switch and the last. From each, the way is followed towards the
//! other for as long as it is certain: by the switch's forwarding table, or because no other cable leads there.

use std::collections::{BTreeSet, HashSet};

use super::fabric::{Cord, StationIndex};
use super::lookup::PortOf;
use super::node::Side;
use super::source::Answer;
use super::survey::{FarEnd, Survey};

/// The most switches that are followed from one end of a hop.
const MAX_SWITCHES: usize = 16;
/// A search for a way gives up after this many switches, and takes the way to be possible.
const MAX_SEARCHED: usize = 256;

/// A switch, and the ports by which the probes enter and leave it, where those are known.
#[derive(Debug, Clone, Copy)]
pub(super) struct Switch<'a> {
    /// Any of its ports, which says who it is.
    pub any_port: FarEnd<'a>,
    pub ingress: Option<FarEnd<'a>>,
    pub egress: Option<FarEnd<'a>>,
}

/// A place at which the way is not certain.
#[derive(Debug, Clone)]
pub(super) struct Gap<'a> {
    /// How many of the way's switches lie in front of it.
    pub position: usize,
    /// The ports by which the probes can go on.
    pub candidates: Vec<FarEnd<'a>>,
}

/// The way from one node to the next.
#[derive(Debug, Clone, Default)]
pub(super) struct Way<'a> {
    pub switches: Vec<Switch<'a>>,
    pub gap: Option<Gap<'a>>,
}

/// Finds the way. A side that is a device gets the Ethernet port or the LAG that the probes use, or none.
pub(super) fn find<'a>(survey: &Survey<'a>, from: &mut Side<'a>, to: &mut Side<'a>) -> Way<'a> {
    // The interface of a VLAN has the MAC address that switches learn, so the sides are kept as they are.
    let (routed_from, routed_to) = (*from, *to);
    from.index = physical_port(survey, &routed_from, &routed_to);
    to.index = physical_port(survey, &routed_to, &routed_from);
    let (start, end) = (survey.far_end(from), survey.far_end(to));
    let is_one_switch = start.zip(end).is_some_and(|(start, end)| start.is_on_same_station(&end));
    let start = start.filter(|start| is_switch(survey, start, to, is_one_switch));
    let end = end.filter(|end| is_switch(survey, end, from, is_one_switch));
    // A bond does not say by which member it sends.
    let start = start.map(|start| FarEnd {
        port: start.port_of().map(|port| survey.devices.whole_port(port)),
        ..start
    });
    let start = start.map(|start| with_port(survey, start, &routed_from, &routed_to));
    let end = end.map(|end| with_port(survey, end, &routed_to, &routed_from));

    let out = Walk::along(survey, start, end.as_ref(), &routed_to, &routed_from, &[]);
    let mut switches: Vec<_> = out.stops.iter().map(Stop::forwards).collect();
    if out.is_complete {
        return Way { switches, gap: None };
    }
    let goal = out.stops.last().map(|stop| stop.entry);
    let passed = &out.stops[..out.stops.len().saturating_sub(1)];
    let back = Walk::along(survey, end, goal.as_ref(), &routed_from, &routed_to, passed);
    let mut behind: Vec<_> = back.stops.iter().rev().map(Stop::backwards).collect();
    if back.is_complete
        && let Some(last) = switches.last_mut()
    {
        last.egress = behind.remove(0).egress;
    }
    let candidates = if switches.is_empty() {
        back.options.iter().map(|cord| FarEnd::of_plug(&cord.near, false)).collect()
    } else {
        out.options.iter().map(|cord| FarEnd::of_plug(&cord.far, false)).collect()
    };
    let gap = Gap { position: switches.len(), candidates };
    // A lone end has nothing to join, and only further switches could lie between it and the other node.
    let has_gap = !back.is_complete && (start.zip(end).is_some() || !gap.candidates.is_empty());
    switches.append(&mut behind);
    Way { switches, gap: has_gap.then_some(gap) }
}

/// The way towards a node that is not reached. Nothing shows where it leads behind the first switch.
pub(super) fn first_only<'a>(survey: &Survey<'a>, from: &Side<'a>, to: &Side<'a>) -> Way<'a> {
    let start = survey.far_end(from).filter(|start| is_switch(survey, start, to, false));
    let first = start.map(|entry| Stop { entry, exit: None }.forwards());
    Way { switches: first.into_iter().collect(), gap: None }
}

/// Where LLDP names the switch of `side` but not its port, as for a bond, the forwarding table may.
fn with_port<'a>(survey: &Survey<'a>, end: FarEnd<'a>, side: &Side, peer: &Side) -> FarEnd<'a> {
    let switch =
        end.station.filter(|&station| end.port.is_none() && survey.device(station).is_some());
    match switch.map(|switch| survey.port_learnt(switch, side, peer)) {
        Some(Answer::Known(port)) => FarEnd { port, ..end },
        _ => end,
    }
}

/// The Ethernet port or the LAG by which the device of `side` reaches `peer`.
fn physical_port<'a>(survey: &Survey<'a>, side: &Side<'a>, peer: &Side<'a>) -> Option<u32> {
    let device = side.device?;
    // A cable is better evidence than an address.
    let heard = survey.far_end(peer).and_then(|end| end.port_of());
    if let Some(port) = heard.filter(|port| port.device == device) {
        return Some(survey.devices.whole_port(port));
    }
    let index = side.index?;
    survey.devices.all[device].physical_port(index).or_else(|| {
        match survey.port_learnt(device, peer, side) {
            Answer::Known(port) => port,
            _ => None,
        }
    })
}

/// Whether a node's cable ends at a switch, and not at the `peer` itself. `is_heard_by_both` says that the
/// peer's cable ends at the same station.
fn is_switch(survey: &Survey, end: &FarEnd, peer: &Side, is_heard_by_both: bool) -> bool {
    let heard = end.heard_as;
    if let Some(device) = end.station.filter(|&station| survey.device(station).is_some()) {
        let is_routed = end.port_of().is_some_and(|port| survey.devices.is_routed(port));
        let owner = peer.address.and_then(|address| survey.devices.with_address(address));
        let is_peer =
            peer.device == Some(device) || owner.is_some_and(|(owner, _)| owner == device);
        // A device that routes too can be the very router that nothing is known of.
        let may_be_peer = !peer.is_recognisable()
            && peer.address.is_none()
            && survey.devices.routes_between_subnets(device);
        return !is_routed
            && !is_peer
            && !may_be_peer
            && (is_heard_by_both || !peer.as_neighbour().has_mac_of(heard));
    }
    if !is_heard_by_both && peer.as_neighbour().is(heard) {
        return false;
    }
    if heard.bridges != Some(false) {
        survey.discover_neighbour(heard);
    }
    let says_it_bridges =
        heard.bridges == Some(true) && (peer.is_recognisable() || heard.routes != Some(true));
    is_heard_by_both || says_it_bridges || (end.is_configured && peer.is_recognisable())
}

/// A switch on a walk, with the port by which the walk has entered it and the one by which it leaves.
#[derive(Debug, Clone, Copy)]
struct Stop<'a> {
    entry: FarEnd<'a>,
    exit: Option<FarEnd<'a>>,
}

impl<'a> Stop<'a> {
    fn forwards(&self) -> Switch<'a> {
        Switch { any_port: self.entry, ingress: Some(self.entry), egress: self.exit }
    }

    fn backwards(&self) -> Switch<'a> {
        Switch { any_port: self.entry, ingress: self.exit, egress: Some(self.entry) }
    }
}

/// The switches from one node towards the other, as far as they are certain.
#[derive(Debug, Default)]
struct Walk<'a> {
    stops: Vec<Stop<'a>>,
    /// Whether it has reached the other node.
    is_complete: bool,
    /// If it has not: the cables by which it could go on.
    options: Vec<&'a Cord>,
}

impl<'a> Walk<'a> {
    /// Walks from the switch port `start` of the node `origin` to the node `sought`, whose own switch port is
    /// `goal`. It keeps away from the switches that another walk has `passed`.
    fn along(
        survey: &Survey<'a>,
        start: Option<FarEnd<'a>>,
        goal: Option<&FarEnd<'a>>,
        sought: &Side<'a>,
        origin: &Side<'a>,
        passed: &[Stop<'a>],
    ) -> Self {
        let mut walk = Self::default();
        let avoided = passed.iter().filter_map(|stop| stop.entry.station);
        let mut search = Search {
            survey,
            goal,
            sought,
            origin,
            avoided: avoided.chain(sought.device).chain(origin.device).collect(),
        };
        let mut next = start;
        while let Some(entry) = next.take().filter(|_| walk.stops.len() < MAX_SWITCHES) {
            let mut stop = Stop { entry, exit: None };
            if let Some(&goal) = goal.filter(|goal| goal.is_on_same_station(&entry)) {
                stop.exit = Some(goal);
                walk.is_complete = true;
            } else if let Some(switch) =
                entry.station.filter(|&station| survey.device(station).is_some())
            {
                search.avoided.insert(switch);
                let Exit { port, cords } = search.exit_of(switch);
                stop.exit = port.map(|port| FarEnd { port: Some(port), ..entry });
                walk.is_complete = port.is_some() && cords.is_empty() && goal.is_none();
                next = port.and_then(|_| survey.common_far_end(cords.iter().copied()));
                walk.options = if next.is_none() { cords } else { Vec::new() };
            }
            walk.stops.push(stop);
        }
        walk
    }
}

/// The port by which a switch sends on, if that is certain, and the cables that the way can take.
struct Exit<'a> {
    port: Option<u32>,
    cords: Vec<&'a Cord>,
}

struct Search<'a, 's> {
    survey: &'s Survey<'a>,
    goal: Option<&'s FarEnd<'a>>,
    sought: &'s Side<'a>,
    origin: &'s Side<'a>,
    avoided: HashSet<StationIndex>,
}

impl<'a> Search<'a, '_> {
    fn exit_of(&self, switch: StationIndex) -> Exit<'a> {
        let whole_port = |cord: &Cord| Some(self.survey.devices.whole_port(cord.near.port_of()?));
        let only_port = |cords: &[&Cord]| {
            let ports: BTreeSet<_> = cords.iter().map(|cord| whole_port(cord)).collect();
            if ports.len() == 1 { ports.into_iter().next().flatten() } else { None }
        };
        let mut cords = self.cords_to_switches(switch);
        let leads_to_goal =
            |cord: &&Cord| self.goal.is_some_and(|goal| goal.station == Some(cord.far.station));
        // With a single cable to other switches, there is nothing to ask.
        if only_port(&cords).is_none() || !cords.iter().all(leads_to_goal) {
            match self.survey.port_learnt(switch, self.sought, self.origin) {
                Answer::Known(Some(port)) => {
                    cords.retain(|cord| whole_port(cord) == Some(port));
                    return Exit { port: Some(port), cords };
                }
                Answer::Pending => return Exit { port: None, cords },
                _ if self.goal.is_none() => return Exit { port: None, cords },
                _ => cords.retain(|cord| self.may_reach_goal(cord)),
            }
        }
        Exit { port: only_port(&cords), cords }
    }

    /// The cables from `station` over which frames are bridged on.
    fn cords_to_switches(&self, station: StationIndex) -> Vec<&'a Cord> {
        let Survey { devices, fabric, .. } = self.survey;
        let bridges = |port: Option<PortOf>| {
            port.is_none_or(|port| {
                let is_closed = |index| {
                    devices.all[port.device].ports.get(&index).is_some_and(|port| port.is_closed)
                };
                !devices.is_routed(port)
                    && !is_closed(port.port)
                    && !is_closed(devices.whole_port(port))
            })
        };
        let leads_to_switch = |cord: &Cord| {
            let heard = &cord.far.heard_as;
            let is_goal = self.goal.is_some_and(|goal| goal.station == Some(cord.far.station));
            let is_an_end =
                [self.sought, self.origin].iter().any(|end| end.as_neighbour().is(heard));
            is_goal
                || self.survey.device(cord.far.station).is_some()
                || (heard.bridges != Some(false) && !is_an_end)
        };
        let is_usable = |cord: &&Cord| {
            !self.avoided.contains(&cord.far.station)
                && bridges(cord.near.port_of())
                && bridges(cord.far.port_of())
                && leads_to_switch(cord)
        };
        fabric.cords(station).iter().filter(is_usable).collect()
    }

    /// Whether frames can get from the far end of `first` to the goal.
    fn may_reach_goal(&self, first: &'a Cord) -> bool {
        let Some(goal) = self.goal else { return true };
        let branch = self.explore(&FarEnd::of_plug(&first.far, false));
        // Nobody can say whether two switches that do not list their neighbours share a cable.
        branch.may_hold_goal || (branch.has_unknown_cables && self.explore(goal).has_unknown_cables)
    }

    /// Follows all cables from `start`. The switches on the way are asked too.
    fn explore(&self, start: &FarEnd<'a>) -> Branch {
        let mut branch =
            Branch { may_hold_goal: false, has_unknown_cables: start.station.is_none() };
        let mut seen: HashSet<_> = start.station.into_iter().collect();
        let mut waiting = Vec::from_iter(start.station.map(|station| (station, start.heard_as)));
        while let Some((station, heard_as)) = waiting.pop() {
            if seen.len() > MAX_SEARCHED {
                return Branch { may_hold_goal: true, has_unknown_cables: true };
            }
            branch.may_hold_goal |= self.goal.is_some_and(|goal| goal.station == Some(station));
            let cords = self.survey.fabric.cords(station);
            if let Some(device) = self.survey.device(station) {
                let lists_cables = cords.iter().any(|cord| cord.is_configured)
                    || device.ports.values().any(|port| !port.neighbours.is_empty());
                branch.has_unknown_cables |= !lists_cables;
            } else {
                branch.may_hold_goal |= self.survey.discover_neighbour(heard_as) == Answer::Pending;
                branch.has_unknown_cables |= heard_as.bridges == Some(true);
            }
            let onward = self.cords_to_switches(station).into_iter().map(|cord| &cord.far);
            let new = onward.filter(|far| seen.insert(far.station));
            waiting.extend(new.map(|far| (far.station, &far.heard_as)));
        }
        branch
    }
}

/// The switches that can be reached from one.
struct Branch {
    may_hold_goal: bool,
    /// Whether any of them does not list its neighbours.
    has_unknown_cables: bool,
}
