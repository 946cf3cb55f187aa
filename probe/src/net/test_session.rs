//! One test of a [`Prober`](super::Prober): its flows, and how their packets come and go.

mod micro_session;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use bertrace_analysis::sentences::HostFault;
use bertrace_netlink::IfIndex;
use bertrace_node::{ExportBuffer, Interfaces, unix_nanos};
use bertrace_wire::Endpoints;
use bertrace_wire::altmark::AltMark;
use micro_session::Member;
use nix::errno::Errno;

use super::clock::Clock;
use super::ecmp::Exit;
use super::gso::load_capacity;
use super::route::{Route, host_fault, network_failure};
use super::socket::{Event, SendingEnds, Socket, may_send_hop_by_hop};
use super::tables::RoutingTables;
use super::test_load::{BATCHES_PER_STEP, HELD, TestLoad};
use super::tx::TxPort;
use super::uplink::Uplink;
use crate::clock::Now;
use crate::datagram::{Datagram, Outgoing};
use crate::error::Error;
use crate::sender::{Action, SendFailure, Sender, SenderSettings};

/// Asking when each probe really left costs two system calls, which faster tests do without.
const SHORTEST_TIMED_INTERVAL: Duration = Duration::from_millis(1);
/// A faster test could not send each probe by itself in time.
const LONGEST_MERGED_INTERVAL: Duration = Duration::from_micros(10);
/// A socket refuses one datagram for each ICMP message that has come about an earlier one.
const SEND_TRIES: usize = 8;
/// The flows of a test all start within this time.
const MAX_STAGGER: Duration = Duration::from_secs(1);
/// The smallest MTU of IPv4. An old router reports an MTU of 0.
const MIN_MTU: u32 = 68;

#[derive(Debug)]
#[allow(clippy::struct_excessive_bools)]
pub(super) struct TestSession {
    pub route: Route,
    /// The VRF of its sockets, or [`IfIndex::NONE`].
    pub vrf: IfIndex,
    /// `None` if there was no route to the target.
    uplink: Option<Uplink>,
    member: Option<Member>,
    /// The address that replies may come from, besides the target's (RFC 9503 section 3).
    pub destination_node: Option<IpAddr>,
    redirects_replies: bool,
    wants_tx_timestamps: bool,
    pub may_merge: bool,
    export_buffer: Option<ExportBuffer>,
    /// When the test began, on the prober's clock.
    began: Duration,
    /// The sender of each flow.
    pub senders: Vec<Sender>,
    /// When each flow is next to be polled, on the prober's clock; `None` once it is done.
    pub next_polls: Vec<Option<Duration>>,
    /// `None` unless the test is a proof.
    pub load: Option<Box<TestLoad>>,
    /// Whether its replies must come by the link on which its probes left.
    pub is_pinned: bool,
    /// The error that has ended the test early.
    pub failure: Option<Error>,
}

impl TestSession {
    pub fn new(
        mut settings: SenderSettings,
        route: &Route,
        interfaces: &Interfaces,
        began: Duration,
    ) -> Result<Self, Error> {
        route.validate()?;
        let kernel_route = route.look_up()?;
        let vrf = route.vrf()?;
        if let Some(address) = settings.return_address() {
            route.check_return_address(address)?;
        }
        let member = match &route.member {
            Some(name) if kernel_route.is_ok() => {
                Some(Member::open(name, route, &mut settings, interfaces)?)
            }
            _ => None,
        };
        let lacks_permission = (settings.shape().is_some() || settings.marking.is_on())
            && route.target.is_ipv6()
            && !may_send_hop_by_hop();
        if settings.edge_to_edge && route.target.is_ipv6() && !may_send_hop_by_hop() {
            let problem = "sending IOAM edge-to-edge data needs root or CAP_NET_RAW";
            return Err(Error::Setting(problem.into()));
        }
        // A switch in front of this host knows the next node by its MAC address.
        settings.port_macs |= interfaces.has_neighbours();
        let mtu = kernel_route.map_or(u16::MAX.into(), |found| found.mtu);
        // The flows start one after the other, instead of all at once.
        let stagger = settings.interval.min(MAX_STAGGER) / route.flows as u32;

        let mut senders = Vec::with_capacity(route.flows);
        let mut next_polls = Vec::with_capacity(route.flows);
        for flow in 0..route.flows as u32 {
            let mut settings = settings.clone();
            settings.marking.flow_id =
                settings.marking.flow_id.wrapping_add(flow) & AltMark::MAX_FLOW_ID;
            let mut sender = Sender::new(settings, route.target, mtu)?;
            if let Err(failure) = kernel_route {
                sender.handle_failure(failure, false)?;
            }
            if lacks_permission {
                sender.handle_failure(SendFailure::NoRawPermission, false)?;
            }
            senders.push(sender);
            next_polls.push(kernel_route.is_ok().then_some(began + stagger * flow));
        }
        Ok(Self {
            route: route.clone(),
            vrf,
            uplink: kernel_route.ok().map(|found| Uplink::new(found, vrf, settings.traffic_class)),
            member,
            destination_node: settings.destination_node,
            redirects_replies: settings.redirects_replies(),
            wants_tx_timestamps: settings.interval >= SHORTEST_TIMED_INTERVAL,
            may_merge: settings.interval < LONGEST_MERGED_INTERVAL && route.flows == 1,
            load: None,
            is_pinned: settings.is_pinned(),
            export_buffer: settings.notebook,
            began,
            senders,
            next_polls,
            failure: None,
        })
    }

    /// Gives the next flow its source port.
    pub fn set_source_port(&mut self, flow: usize, port: u16) {
        self.senders[flow].set_source_port(port);
        if let Some(uplink) = &mut self.uplink {
            uplink.source_ports.push(port);
        }
    }

    /// Converts the prober's time to the test's.
    fn own_time(&self, now: Now) -> Now {
        Now { elapsed: now.elapsed.saturating_sub(self.began), ..now }
    }

    /// Lets a flow send one probe if one is due. Returns when the flow is next to be polled.
    pub fn poll_flow(
        &mut self,
        flow: usize,
        tx: &mut TxPort,
        tables: &mut RoutingTables,
        probe: &mut Outgoing,
        now: Now,
    ) -> Result<Option<Duration>, Error> {
        let own_time = self.own_time(now);
        self.check_uplink(tables, own_time);
        let sender = &mut self.senders[flow];
        if let Some(uplink) = &self.uplink {
            sender.set_egress(uplink.exit(flow).egress);
        }
        let action = if let Some(fault) = self.uplink.as_ref().and_then(Uplink::fault) {
            sender.hold(fault, own_time)
        } else {
            sender.resume(own_time);
            sender.poll(own_time, probe)
        };
        match action {
            Action::Done => Ok(None),
            Action::Wait(wait) => Ok(Some(now.elapsed + wait)),
            Action::Send => {
                if let Err(fault) = self.send(flow, tx, probe, own_time) {
                    self.handle_refusal(flow, probe, fault, tables, own_time)?;
                }
                Ok(Some(now.elapsed))
            }
        }
    }

    /// Tells the flows if the host's way out has just broken or moved, and returns that cause.
    fn check_uplink(&mut self, tables: &mut RoutingTables, now: Now) -> Option<HostFault> {
        let change = self.uplink.as_mut()?.check(&self.route, tables, now.elapsed)?;
        for sender in &mut self.senders {
            sender.interrupt(change, now);
        }
        if let Some(member) = &mut self.member {
            member.neighbour = None;
        }
        Some(change)
    }

    /// The host has refused the flow's latest `probe`.
    fn handle_refusal(
        &mut self,
        flow: usize,
        probe: &Outgoing,
        fault: HostFault,
        tables: &mut RoutingTables,
        now: Now,
    ) -> Result<(), Error> {
        tracing::debug!("{}: a packet was refused. {fault}", self.route.target);
        let Some(uplink) = &mut self.uplink else { return Ok(()) };
        if !matches!(fault, HostFault::QueueFull | HostFault::Firewall) {
            uplink.look_up_again();
            // The route says more than the error does. The probe is withdrawn with those before it.
            if self.check_uplink(tables, now).is_some() {
                return Ok(());
            }
        }
        let sender = &mut self.senders[flow];
        if fault == HostFault::Error(Errno::EMSGSIZE as i32)
            && let Some(uplink) = &self.uplink
        {
            let too_big = SendFailure::TooBig(uplink.kernel_route.mtu);
            return sender.handle_failure(too_big, probe.hop_limit.is_none());
        }
        sender.handle_refusal(probe, fault);
        Ok(())
    }

    fn send(
        &mut self,
        flow: usize,
        tx: &mut TxPort,
        probe: &mut Outgoing,
        now: Now,
    ) -> Result<(), HostFault> {
        let Some(uplink) = &mut self.uplink else { return Ok(()) };
        uplink.add_probe(now.elapsed);
        let Exit { source, interface, flow_label, .. } = uplink.exit(flow);
        probe.flow_label = flow_label;
        if !self.wants_tx_timestamps {
            probe.ticket = None;
        }
        let mut ends = Endpoints {
            source: SocketAddr::new(source, tx.socket.local().port()),
            destination: self.route.target,
        };
        if let Some(port) = probe.port {
            ends.destination.set_port(port);
        }
        let is_mergeable =
            self.may_merge && interface == IfIndex::NONE && probe.hop_limit.is_none();
        if is_mergeable && tx.merge(ends, probe) {
            return Ok(());
        }
        tx.flush();
        // The clock is read only for an exporter, and before the probe leaves.
        let sent_at = if self.export_buffer.is_some() { unix_nanos() } else { 0 };
        match &mut self.member {
            Some(member) => member.send(&self.route, probe, ends)?,
            None => with_retries(|| tx.socket.send(probe, source, interface, ends.destination))
                .map_err(|cause| host_fault(&cause))?,
        }
        tracing::trace!(
            "{}: sent {} bytes from {} with TTL {}, and a Hop-by-Hop header of {}",
            ends.destination,
            probe.payload.len(),
            ends.source,
            probe.ttl(),
            probe.hop_by_hop.len()
        );
        if let Some(buffer) = &self.export_buffer {
            probe.record_sent(buffer, ends, sent_at);
        }
        Ok(())
    }

    /// Sends the load of a flow that is due, as its probes go. Returns how long it is until more may be.
    pub fn send_load(&mut self, flow: usize, socket: &mut Socket, clock: &Clock) -> Duration {
        let uplink = self.uplink.as_ref().filter(|uplink| uplink.fault().is_none());
        let load = self.load.as_mut().filter(|load| flow < load.flows.len());
        let Some((uplink, load)) = uplink.zip(load) else { return HELD };
        let Exit { source, interface, flow_label, .. } = uplink.exit(flow);
        let destination = self.route.target;
        for _ in 0..BATCHES_PER_STEP {
            let now = clock.now();
            let due = match load.flows[flow].poll(now, load_capacity, &mut load.batch) {
                Ok(due) => due,
                Err(wait) => return wait,
            };
            load.batch.flow_label = flow_label;
            let sent = if let Some(member) = &mut self.member {
                let source = SocketAddr::new(source, socket.local().port());
                member.send_each(
                    &self.route,
                    &load.batch,
                    due.len,
                    Endpoints { source, destination },
                )
            } else {
                load.send(socket, due.len, SendingEnds { source, interface, destination })
            };
            let has_refused = sent * due.len < load.batch.payload.len();
            load.flows[flow].add_sent(due, sent, has_refused, now);
        }
        Duration::ZERO
    }

    /// Hands an event to a flow's load, and returns whether it was for that.
    pub fn take_load(&mut self, flow: usize, event: &Event, now: Now) -> bool {
        let Some(load) = self.load.as_mut().and_then(|load| load.flows.get_mut(flow)) else {
            return false;
        };
        match *event {
            Event::Load { first, payloads } => load.handle_replies(&first, payloads, now.elapsed),
            // Not every reflector returns the mark.
            Event::Datagram(reply) => load.handle_replies(&reply, reply.payload, now.elapsed),
            _ => false,
        }
    }

    /// Hands an event to a flow. `device` is the one by which a reply came, if a tap has shown
    /// that.
    pub fn handle(
        &mut self,
        flow: usize,
        event: &Event,
        device: Option<IfIndex>,
        now: Now,
    ) -> Result<(), Error> {
        let now = self.own_time(now);
        let sender = &mut self.senders[flow];
        match *event {
            Event::Datagram(reply) => {
                tracing::trace!(
                    "{}: received {} bytes at {} with TTL {}, on interface {}",
                    reply.source,
                    reply.payload.len(),
                    reply.destination,
                    reply.ttl,
                    reply.interface
                );
                if let Some(uplink) = &mut self.uplink {
                    uplink.add_reply();
                }
                let member_id = match &self.member {
                    Some(Member { neighbour: Some(neighbour), id, .. })
                        if device == Some(IfIndex(neighbour.device)) =>
                    {
                        Some(*id)
                    }
                    _ => None,
                };
                let interface = device.map_or(reply.interface, |device| device.0);
                let by_other_member = self.member.as_ref().is_some_and(|member| {
                    device.is_some_and(|device| member.is_other(device, IfIndex(reply.interface)))
                });
                let uplink = self.uplink.as_ref().filter(|_| self.redirects_replies);
                let probed = uplink.map(|uplink| Endpoints {
                    source: SocketAddr::new(uplink.exit(flow).source, reply.destination.port()),
                    destination: self.route.target,
                });
                let reply = Datagram { interface, member_id, by_other_member, probed, ..reply };
                sender.handle_reply(&reply, now);
            }
            Event::Sent { ticket, unix_nanos, .. } => sender.handle_sent(ticket, unix_nanos),
            Event::Expired { router, quoted, .. } => {
                tracing::trace!("{}: {router} reports that the TTL has run out", self.route.target);
                sender.handle_expiry(quoted, router, now);
            }
            Event::IcmpError { cause, info, reporter, quoted, .. } => {
                let source = self.uplink.as_ref().map(|uplink| uplink.exit(flow).source);
                if let Some(node) = reporter {
                    tracing::trace!("{}: {node} reports: {}", self.route.target, cause.desc());
                }
                if cause == Errno::EMSGSIZE && info >= MIN_MTU {
                    sender.handle_failure(SendFailure::TooBig(info as usize), false)?;
                } else if cause == Errno::EHOSTUNREACH && reporter == source {
                    // The kernel has given up on the neighbour for which the probe was waiting.
                    sender.handle_dropped(quoted, HostFault::NoNeighbour(None));
                } else if let Some(failure) = network_failure(&cause.into()) {
                    match reporter {
                        Some(node) => sender.handle_icmp_error(failure, quoted, node, now)?,
                        None => sender.handle_failure(failure, false)?,
                    }
                }
            }
            Event::Load { .. } | Event::Multicast | Event::Irrelevant => {}
        }
        Ok(())
    }

    /// Ends all flows.
    pub fn fail(&mut self, error: Error) {
        self.next_polls.fill(None);
        self.failure = Some(error);
    }

    pub fn start_round(&mut self, tables: &mut RoutingTables, now: Now) {
        if self.vrf != IfIndex::NONE && self.route.vrf().is_ok_and(|vrf| vrf != self.vrf) {
            // Its sockets get nothing any longer, so it has to be added anew.
            return self.fail(Error::Setting("the VRF of the test has been replaced".into()));
        }
        if let Some(uplink) = &mut self.uplink {
            uplink.start_round(tables);
        }
        let now = self.own_time(now);
        for sender in &mut self.senders {
            sender.start_round(now);
        }
    }
}

fn with_retries(mut send: impl FnMut() -> io::Result<()>) -> io::Result<()> {
    for _ in 1..SEND_TRIES {
        if send().is_ok() {
            return Ok(());
        }
    }
    send()
}
