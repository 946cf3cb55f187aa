//! Watches whether a test's probes can leave this host.
//!
//! The kernel takes a datagram for a neighbour that does not answer, and keeps it for seconds in the
//! send buffer that all tests share. It also takes one for a port without carrier, and drops it
//! without a word. So a test that gets no replies asks the kernel before it sends. One that gets
//! replies has no need to.

use std::time::Duration;

use bertrace_analysis::active::Egress;
use bertrace_analysis::sentences::HostFault;
use bertrace_netlink::{
    FirstHop, IfIndex, NeighbourState, SentFlow, first_hop, neighbour_state, uplinks,
};

use super::ecmp::{Choices, Exit};
use super::route::{KernelRoute, Route};
use super::tables::RoutingTables;

/// The uplink is in doubt once a probe has been unanswered for this long.
const PATIENCE: Duration = Duration::from_millis(100);
/// While it is, the route is looked up again after a time that doubles from the first to the last.
const FIRST_LOOKUP_INTERVAL: Duration = Duration::from_millis(25);
const LAST_LOOKUP_INTERVAL: Duration = Duration::from_secs(2);
/// Flows that are spread over several uplinks follow a change of the route within this time.
const MULTIPATH_INTERVAL: Duration = Duration::from_millis(250);
/// The neighbour costs less to look up, and is asked for before each probe, but at most this often.
const NEIGHBOUR_INTERVAL: Duration = Duration::from_millis(1);
/// The kernel does not announce a redirect or a path's new MTU, so a route is trusted for only so many rounds.
const ROUNDS_PER_LOOKUP: u8 = 10;

#[derive(Debug)]
pub(super) struct Uplink {
    /// The latest route that the kernel had.
    pub kernel_route: KernelRoute,
    first_hop: Option<FirstHop>,
    /// The VRF of the test, or [`IfIndex::NONE`].
    vrf: IfIndex,
    /// The source port of each flow.
    pub source_ports: Vec<u16>,
    /// The route's uplinks, if it has several next hops.
    choices: Vec<IfIndex>,
    /// The exit of each flow, if the route has several next hops.
    exits: Option<Vec<Exit>>,
    /// When a route that has had several uplinks is looked up again, even without a doubt.
    next_multipath_lookup: Option<Duration>,
    was_looked_up: bool,
    traffic_class: u8,
    route_fault: Option<HostFault>,
    is_resolving: bool,
    /// This is false where a datagram makes no neighbour entry, as in a tunnel.
    has_neighbours: bool,
    /// When the oldest probe since the last reply was sent.
    unanswered_since: Option<Duration>,
    /// `None` asks for a lookup even if there is no doubt.
    next_lookup: Option<Duration>,
    lookup_interval: Duration,
    next_neighbour_check: Duration,
    /// The [`RoutingTables::version`] at the start of the last round.
    tables_version: Option<u64>,
    rounds_since_lookup: u8,
}

impl Uplink {
    pub fn new(kernel_route: KernelRoute, vrf: IfIndex, traffic_class: u8) -> Self {
        Self {
            kernel_route,
            first_hop: None,
            vrf,
            source_ports: Vec::new(),
            choices: Vec::new(),
            exits: None,
            next_multipath_lookup: None,
            was_looked_up: false,
            traffic_class,
            route_fault: None,
            is_resolving: false,
            has_neighbours: true,
            unanswered_since: None,
            next_lookup: None,
            lookup_interval: FIRST_LOOKUP_INTERVAL,
            next_neighbour_check: Duration::ZERO,
            tables_version: None,
            rounds_since_lookup: 0,
        }
    }

    /// Why no probe can leave, if that is so.
    pub fn fault(&self) -> Option<HostFault> {
        let neighbour = self.first_hop.map(|hop| hop.neighbour);
        self.route_fault.or(self.is_resolving.then_some(HostFault::NoNeighbour(neighbour)))
    }

    pub fn exit(&self, flow: usize) -> Exit {
        // After any other fault, the port that the probes last took says nothing.
        let has_port = self.route_fault.is_none_or(|fault| fault == HostFault::NoCarrier);
        if has_port && let Some(exit) = self.exits.as_ref().and_then(|exits| exits.get(flow)) {
            return *exit;
        }
        let KernelRoute { source, interface, .. } = self.kernel_route;
        let chosen =
            Some(interface).filter(|&chosen| chosen != IfIndex::NONE && chosen != self.vrf);
        let egress = self.first_hop.map(|hop| hop.interface).or(chosen).filter(|_| has_port);
        let egress = Egress { interface_index: egress.map(|index| index.0), choices: 1 };
        Exit { source, interface, flow_label: None, egress }
    }

    pub fn add_probe(&mut self, now: Duration) {
        self.unanswered_since.get_or_insert(now);
    }

    pub fn add_reply(&mut self) {
        self.unanswered_since = None;
        self.lookup_interval = FIRST_LOOKUP_INTERVAL;
    }

    /// The host's routes and addresses may have changed since the last round.
    pub fn start_round(&mut self, tables: &mut RoutingTables) {
        let version = tables.version();
        let has_changed = self.tables_version.replace(version) != Some(version);
        self.rounds_since_lookup += 1;
        if has_changed || self.rounds_since_lookup >= ROUNDS_PER_LOOKUP {
            self.rounds_since_lookup = 0;
            self.look_up_again();
        }
    }

    /// Makes the next [`Uplink::check`] ask the kernel.
    pub fn look_up_again(&mut self) {
        self.next_lookup = None;
        self.next_neighbour_check = Duration::ZERO;
    }

    /// Asks the kernel if there is reason to. Returns the cause if the way out has just broken or moved.
    pub fn check(
        &mut self,
        route: &Route,
        tables: &mut RoutingTables,
        now: Duration,
    ) -> Option<HostFault> {
        self.check_choices(route, tables, now);
        let old_fault = self.fault();
        let is_unanswered = self.unanswered_since.is_some_and(|since| now >= since + PATIENCE);
        if self.next_lookup.is_some() && old_fault.is_none() && !is_unanswered {
            return None;
        }
        let mut has_moved = false;
        if self.next_lookup.is_none_or(|due| due <= now) {
            has_moved = self.look_up(route, tables);
            if self.choices.len() > 1 && self.source_ports.len() > 1 {
                self.next_multipath_lookup = Some(now + MULTIPATH_INTERVAL);
            }
            self.next_lookup = Some(now + self.lookup_interval);
            self.lookup_interval = (2 * self.lookup_interval).min(LAST_LOOKUP_INTERVAL);
        }
        if self.route_fault.is_none() && self.next_neighbour_check <= now {
            self.is_resolving = self.is_neighbour_resolving(route, tables);
            self.next_neighbour_check = now + NEIGHBOUR_INTERVAL;
        }
        match (old_fault, self.fault()) {
            (None, Some(fault)) => {
                tracing::debug!("{}: the probes are held back. {fault}", route.target);
                self.lookup_interval = FIRST_LOOKUP_INTERVAL;
                self.next_lookup = Some(now + FIRST_LOOKUP_INTERVAL);
                // A new next hop always takes a moment to be resolved.
                Some(if has_moved { HostFault::Moved } else { fault })
            }
            (Some(_), None) => {
                tracing::debug!("{}: the probes can leave again", route.target);
                None
            }
            (None, None) if has_moved => Some(HostFault::Moved),
            _ => None,
        }
    }

    /// Notices if the route has lost or gained an uplink. The other flows' replies would hide that.
    fn check_choices(&mut self, route: &Route, tables: &mut RoutingTables, now: Duration) {
        if self.next_multipath_lookup.is_none_or(|due| now < due) {
            return;
        }
        self.next_multipath_lookup = Some(now + MULTIPATH_INTERVAL);
        let flow = self.flow(route, &self.kernel_route);
        if tables.ask(|connection| uplinks(connection, &flow)).unwrap_or_default() != self.choices {
            self.look_up_again();
        }
    }

    fn flow(&self, route: &Route, found: &KernelRoute) -> SentFlow {
        SentFlow {
            source: found.source,
            destination: route.target,
            interface: found.interface,
            traffic_class: self.traffic_class,
        }
    }

    /// Returns whether the probes now have another source address or another first hop.
    fn look_up(&mut self, route: &Route, tables: &mut RoutingTables) -> bool {
        let mut current = match route.look_up_again(&self.kernel_route) {
            Ok(current) => current,
            Err(fault) => {
                self.route_fault = Some(fault);
                return false;
            }
        };
        let flow = self.flow(route, &current);
        let hop = tables.ask(|connection| first_hop(connection, &flow)).flatten();
        self.exits = None;
        self.choices.clear();
        if hop.is_none() {
            let choices = Choices::look_up(route, &flow, tables);
            self.choices = choices.interfaces();
            // If the kernel chooses by ports, each lookup can give the address of another uplink.
            if choices.has_source(self.kernel_route.source) {
                current.source = self.kernel_route.source;
            }
            let flow = SentFlow { source: current.source, ..flow };
            self.exits = choices.exits(&flow, &self.source_ports, tables);
        }
        let way_out = |hop: FirstHop| (hop.interface, hop.neighbour);
        let has_new_hop = hop.map(way_out) != self.first_hop.map(way_out);
        let is_first = !std::mem::replace(&mut self.was_looked_up, true);
        let has_new_source = current.source != self.kernel_route.source;
        if has_new_hop || has_new_source || is_first {
            self.has_neighbours = true;
            let via =
                hop.map(|hop| format!(", via {} on interface {}", hop.neighbour, hop.interface.0));
            tracing::debug!(
                "{}: probing from {}{}, with an MTU of {}",
                route.target,
                current.source,
                via.unwrap_or_default(),
                current.mtu
            );
        }
        let has_moved = has_new_source || (has_new_hop && self.first_hop.is_some());
        self.kernel_route = current;
        self.first_hop = hop;
        self.route_fault = hop.filter(|hop| !hop.has_carrier).map(|_| HostFault::NoCarrier);
        has_moved
    }

    /// Makes the kernel ask for the neighbour's address if it has none, and returns whether it is asking.
    fn is_neighbour_resolving(&mut self, route: &Route, tables: &mut RoutingTables) -> bool {
        let Some(hop) = self.first_hop.filter(|_| self.has_neighbours) else { return false };
        let mut look_up = || tables.ask(|connection| neighbour_state(connection, &hop));
        let mut state = look_up();
        if state == Some(NeighbourState::Unknown) && route.solicit(self.traffic_class).is_ok() {
            state = look_up();
            self.has_neighbours = state != Some(NeighbourState::Unknown);
        }
        state == Some(NeighbourState::Resolving)
    }
}
