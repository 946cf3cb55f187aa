//! Runs any number of tests over UDP, on one thread. The tests share their ports: one for each IP
//! version, VRF and flow number.

mod load;

use std::cmp::Reverse;
use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, HashMap};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bertrace_analysis::report::{Alarm, Report};
use bertrace_netlink::IfIndex;
use bertrace_node::{InterfaceState, InterfaceWatcher};
use bertrace_packet::{Selection, Tap};
use foldhash::fast::RandomState;

use super::clock::Clock;
use super::route::{Route, scope};
use super::rx::RxBuffers;
use super::socket::{self, Event, Socket};
use super::tables::RoutingTables;
use super::test_session::TestSession;
use super::tx::{Refused, TxPort};
use super::wait::Waiter;
use crate::clock::{ClockQuality, Now};
use crate::datagram::Outgoing;
use crate::error::Error;
use crate::sender::{CONTROL_PORT, Sender, SenderSettings, port_of_control_packet};

/// The most flows that one step polls. The step then reads a batch, which holds more replies than
/// that, so that neither sending nor receiving starves.
const MAX_POLLS_PER_STEP: usize = 16;
/// With this many tests a prober works in ticks, since waking for each probe and each reply would
/// cost more than handling them. The kernel timestamps both, so delays are as exact as ever.
const MANY_TESTS: usize = 200;
const TICK: Duration = Duration::from_millis(4);

/// A test of a [`Prober`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TestId(u64);

/// A reflector's address, without the parts of a [`SocketAddr`] that its replies may change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
struct Peer {
    address: IpAddr,
    port: u16,
    scope: IfIndex,
    vrf: IfIndex,
}

impl Peer {
    fn new(address: SocketAddr, vrf: IfIndex) -> Self {
        Self { address: address.ip(), port: address.port(), scope: scope(address), vrf }
    }
}

/// The time at which a flow is to be polled. Timers are ordered by that time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Timer {
    due: Duration,
    test: TestId,
    flow: usize,
}

/// The source port of the flows with one number, IP version and VRF.
#[derive(Debug)]
struct FlowPort {
    flow: usize,
    vrf: IfIndex,
    tx: TxPort,
    /// The tap shows the port by which a reply came.
    tap: Option<Tap>,
}

/// Tests against many reflectors.
#[derive(Debug)]
pub struct Prober {
    ports: Vec<FlowPort>,
    /// A table is often half empty, so the tests are boxed.
    tests: HashMap<TestId, Box<TestSession>, RandomState>,
    by_peer: HashMap<Peer, TestId, RandomState>,
    next_id: u64,
    /// A timer counts only while it agrees with its flow's entry in `next_polls`.
    timers: BinaryHeap<Reverse<Timer>>,
    clock: Clock,
    quality: ClockQuality,
    probe: Outgoing,
    waiter: Waiter,
    rx: RxBuffers,
    tables: RoutingTables,
}

impl Default for Prober {
    fn default() -> Self {
        Self::new()
    }
}

impl Prober {
    /// A prober without tests. It opens sockets as they are needed.
    pub fn new() -> Self {
        let mut clock = Clock::start();
        Self {
            ports: Vec::new(),
            tests: HashMap::default(),
            by_peer: HashMap::default(),
            next_id: 0,
            timers: BinaryHeap::new(),
            quality: clock.poll_quality().unwrap_or_default(),
            clock,
            probe: Outgoing::default(),
            waiter: Waiter::default(),
            rx: RxBuffers::new(),
            tables: RoutingTables::default(),
        }
    }

    /// Starts a test. A reflector's address and port can have only one at a time in each VRF.
    pub fn add(
        &mut self,
        settings: SenderSettings,
        route: &Route,
        watcher: &InterfaceWatcher,
    ) -> Result<TestId, Error> {
        let interfaces = watcher.interfaces();
        let mut test = TestSession::new(settings, route, &interfaces, self.clock.now().elapsed)?;
        let peer = Peer::new(route.target, test.vrf);
        // Replies come from the destination node's address, if the reflector has that.
        let node =
            test.destination_node.map(|address| Peer { address, scope: IfIndex::NONE, ..peer });
        let peers = || std::iter::once(peer).chain(node);
        if let Some(taken) = peers().find(|peer| self.by_peer.contains_key(peer)) {
            let mut address = route.target;
            address.set_ip(taken.address);
            return Err(Error::Setting(format!(
                "{address} is being tested already; list each target once"
            )));
        }
        let id = TestId(self.next_id);
        let wants_tap = route.member.is_some() || interfaces.has_hidden_ports();
        for flow in 0..route.flows {
            let source_port =
                self.open(&test, flow, wants_tap).map_err(|cause| route.failed(cause))?;
            test.set_source_port(flow, source_port);
            test.senders[flow].set_clock(self.quality);
            if let Some(due) = test.next_polls[flow] {
                self.timers.push(Reverse(Timer { due, test: id, flow }));
            }
        }
        if test.may_merge {
            // A tap could not tell merged replies apart.
            for port in self.ports.iter_mut().filter(|port| port.tap.is_none()) {
                port.tx.socket.set_gro(true);
            }
        }
        self.next_id += 1;
        self.by_peer.extend(peers().map(|peer| (peer, id)));
        self.tests.insert(id, Box::new(test));
        Ok(id)
    }

    fn position(&self, test: &TestSession, flow: usize) -> Option<usize> {
        let is_ipv6 = test.route.target.is_ipv6();
        self.ports.iter().position(|port| {
            port.tx.socket.local().is_ipv6() == is_ipv6 && port.vrf == test.vrf && port.flow == flow
        })
    }

    /// Returns the number of the flow's UDP port.
    fn open(&mut self, test: &TestSession, flow: usize, wants_tap: bool) -> io::Result<u16> {
        let is_ipv6 = test.route.target.is_ipv6();
        let position = self.position(test, flow).unwrap_or(self.ports.len());
        if position == self.ports.len() {
            self.ports.push(FlowPort {
                flow,
                vrf: test.vrf,
                tx: TxPort::new(Socket::for_probes(is_ipv6, test.vrf)?),
                tap: None,
            });
        }
        let port = &mut self.ports[position];
        if wants_tap && port.tap.is_none() {
            // Without `CAP_NET_RAW`, the last reverse link has the reading of the worst LAG member.
            port.tap = Tap::open(is_ipv6, Selection::Port(port.tx.socket.local().port())).ok();
        }
        Ok(port.tx.socket.local().port())
    }

    /// Ends a test, and forgets it.
    pub fn remove(&mut self, id: TestId) {
        if let Some(test) = self.tests.remove(&id) {
            let peer = Peer::new(test.route.target, test.vrf);
            self.by_peer.remove(&peer);
            if let Some(address) = test.destination_node {
                self.by_peer.remove(&Peer { address, scope: IfIndex::NONE, ..peer });
            }
            // VRFs come and go, so the ports of one go with its last test.
            if test.vrf != IfIndex::NONE && self.tests.values().all(|other| other.vrf != test.vrf) {
                self.ports.retain(|port| port.vrf != test.vrf);
            }
        }
    }

    /// Whether a test has more to do. If an error has ended it, that is returned once.
    pub fn is_running(&mut self, id: TestId) -> Result<bool, Error> {
        let Some(test) = self.tests.get_mut(&id) else { return Ok(false) };
        match test.failure.take() {
            Some(error) => Err(error),
            None => Ok(test.next_polls.iter().any(Option::is_some)),
        }
    }

    /// A crossing of a residual BER threshold that has not been taken yet.
    pub fn poll_alarm(&mut self, id: TestId) -> Option<Alarm> {
        self.tests.get_mut(&id)?.senders.iter_mut().find_map(Sender::poll_alarm)
    }

    /// What a test has shown so far. `own_port` gives this host's interface with an index.
    pub fn report(
        &self,
        id: TestId,
        own_port: impl FnMut(u32) -> InterfaceState,
    ) -> Result<Report, Error> {
        let senders = self.tests.get(&id).and_then(|test| test.senders.split_first());
        let (first, others) =
            senders.ok_or_else(|| Error::Setting("the test has been removed".into()))?;
        Ok(first.report_with(others, own_port))
    }

    /// See [`Sender::start_round`].
    pub fn start_round(&mut self, id: TestId) {
        let now = self.clock.now();
        if let Some(test) = self.tests.get_mut(&id) {
            test.start_round(&mut self.tables, now);
        }
    }

    /// Has each flow of a test send one more probe, which is not counted, even if the test has ended.
    pub(super) fn send_filler(&mut self, id: TestId) {
        let Some(test) = self.tests.get_mut(&id) else { return };
        test.senders.iter_mut().for_each(Sender::ask_for_filler);
        for (flow, queued) in test.next_polls.clone().into_iter().enumerate() {
            self.poll_flow_early(id, flow, queued);
        }
    }

    /// Sends what is due, and takes what has come. It waits for at most `longest`, or a few
    /// milliseconds if that is more.
    pub fn step(&mut self, longest: Duration) -> Result<(), Error> {
        self.update_clock_quality();
        let has_ended_a_flow = self.poll_due_flows();
        self.flush();
        let mut wait = match self.timers.peek() {
            // The caller may be waiting for that flow to end.
            _ if has_ended_a_flow => Duration::ZERO,
            Some(Reverse(timer)) => timer.due.saturating_sub(self.clock.now().elapsed).min(longest),
            None => longest,
        };
        if self.tests.len() >= MANY_TESTS && !wait.is_zero() && wait < TICK {
            std::thread::sleep(TICK);
            wait = Duration::ZERO;
        }
        self.read(wait).map_err(|cause| Error::Socket { action: "receive".into(), cause })
    }

    /// Sends the batches, and tells the tests of the probes in them that the host has refused.
    fn flush(&mut self) {
        for port in &mut self.ports {
            port.tx.flush();
            for Refused { destination, payload, fault } in port.tx.refused.drain(..) {
                let id = self.by_peer.get(&Peer::new(destination, port.vrf));
                let test = id.and_then(|id| self.tests.get_mut(id));
                if let Some(sender) = test.and_then(|test| test.senders.get_mut(port.flow)) {
                    sender.handle_dropped(&payload, fault);
                }
            }
        }
    }

    fn update_clock_quality(&mut self) {
        if let Some(quality) = self.clock.poll_quality()
            && quality != self.quality
        {
            self.quality = quality;
            for sender in self.tests.values_mut().flat_map(|test| &mut test.senders) {
                sender.set_clock(quality);
            }
        }
    }

    /// Returns whether one of the flows has ended.
    fn poll_due_flows(&mut self) -> bool {
        let mut has_ended_a_flow = false;
        for _ in 0..MAX_POLLS_PER_STEP {
            let Some(&Reverse(Timer { due, test: id, flow })) = self.timers.peek() else { break };
            let now = self.clock.now();
            if due > now.elapsed {
                break;
            }
            let counts = self.tests.get(&id).is_some_and(|test| test.next_polls[flow] == Some(due));
            let next = if counts { self.poll_flow(id, flow, now) } else { None };
            has_ended_a_flow |= counts && next.is_none();
            // Moving a timer costs less than taking it out and putting it in again.
            let Some(mut first) = self.timers.peek_mut() else { break };
            match next {
                Some(due) => first.0.due = due,
                None => drop(PeekMut::pop(first)),
            }
        }
        has_ended_a_flow
    }

    /// Polls a flow before its timer is due. `queued` is the time of that, if it still has one.
    fn poll_flow_early(&mut self, id: TestId, flow: usize, queued: Option<Duration>) {
        let next = self.poll_flow(id, flow, self.clock.now());
        if let Some(due) = next.filter(|_| next != queued) {
            self.timers.push(Reverse(Timer { due, test: id, flow }));
        }
    }

    /// Returns when the flow is next to be polled, if it goes on.
    fn poll_flow(&mut self, id: TestId, flow: usize, now: Now) -> Option<Duration> {
        let position = self.position(self.tests.get(&id)?, flow)?;
        let test = self.tests.get_mut(&id)?;
        let tx = &mut self.ports[position].tx;
        match test.poll_flow(flow, tx, &mut self.tables, &mut self.probe, now) {
            Ok(next) => test.next_polls[flow] = next,
            Err(error) => test.fail(error),
        }
        test.next_polls[flow]
    }

    fn read(&mut self, wait: Duration) -> io::Result<()> {
        let flags =
            self.waiter.wait(self.ports.iter().flat_map(|port| port.tx.socket.fds()), wait)?;
        for (position, ready) in socket::readiness(&flags).enumerate() {
            self.rx.begin(ready);
            while self.receive(position)? {}
        }
        Ok(())
    }

    /// Takes a port's next event, and returns whether there was one.
    fn receive(&mut self, position: usize) -> io::Result<bool> {
        let port = &mut self.ports[position];
        let FlowPort { flow, vrf, .. } = *port;
        let Some(event) = port.tx.socket.receive(&mut self.rx)? else { return Ok(false) };
        let mut device = None;
        let address = match event {
            Event::Datagram(reply) => {
                if let Some(tap) = &mut port.tap {
                    device =
                        tap.find(reply.source, reply.payload).map(|frame| IfIndex(frame.device));
                }
                reply.source
            }
            Event::Load { first, .. } => first.source,
            Event::Sent { destination, .. } => destination,
            Event::Expired { destination, quoted, .. }
            | Event::IcmpError { destination, quoted, .. } => target_of(destination, quoted),
            Event::Multicast | Event::Irrelevant => return Ok(true),
        };
        let Some(&id) = self.by_peer.get(&Peer::new(address, vrf)) else { return Ok(true) };
        let Some(test) = self.tests.get_mut(&id).filter(|test| flow < test.senders.len()) else {
            return Ok(true);
        };
        let now = self.clock.now();
        if test.take_load(flow, &event, now) {
            if let Event::Load { payloads, .. } = event {
                self.waiter.add_load(payloads.len());
            }
            return Ok(true);
        }
        if let Err(error) = test.handle(flow, &event, device, now) {
            test.fail(error);
        }
        // The flow may have something to send now, or nothing left to wait for.
        let queued = test.next_polls[flow];
        if !matches!(event, Event::Sent { .. }) && queued.is_some_and(|due| due > now.elapsed) {
            self.poll_flow_early(id, flow, queued);
            self.ports[position].tx.flush();
        }
        Ok(true)
    }
}

/// The target of the test that has sent the `quoted` payload to `destination`.
fn target_of(mut destination: SocketAddr, quoted: &[u8]) -> SocketAddr {
    if destination.port() == CONTROL_PORT
        && let Some(port) = port_of_control_packet(quoted)
    {
        destination.set_port(port);
    }
    destination
}
