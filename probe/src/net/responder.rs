//! One thread of a [`Server`](super::Server).
//!
//! It reads requests in batches, since the kernel has timestamped each. It sends a reply as soon as
//! that has its timestamp, or in a short [`GsoBatch`]. With `sendmmsg` the last reply would leave
//! long after its timestamp.

mod load;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use bertrace_netlink::IfIndex;
use bertrace_node::{InterfaceState, InterfaceWatcher, Interfaces};
use bertrace_packet::{Frame, Neighbour};
use bertrace_wire::stamp::Request;
use bertrace_wire::{Endpoints, tlv};
use nix::net::if_::if_indextoname;

use super::checksum::Checksum;
use super::clock::Clock;
use super::gso::GsoBatch;
use super::listener::{Listener, tap_selection};
use super::member;
use super::reply_exits::{Ports, ReplyExits, Steering, TestKey};
use super::reply_path::{OwnAddresses, SameLink};
use super::request_log::RequestLog;
use super::rx::RxBuffers;
use super::shared::Shared;
use super::socket::{self, Event, FDS_PER_PORT, STOP_LATENCY, Socket};
use super::vrf::Vrf;
use super::wait::Waiter;
use crate::datagram::{Datagram, Outgoing};
use crate::protection::mode_of;
use crate::reflector::{Answered, Ignored, Reflector, ReflectorSettings};

/// The ways by which the reply to one request can leave.
#[derive(Debug, Clone, Copy)]
struct WaysOut {
    /// The interface for a reply that the kernel routes, or [`IfIndex::NONE`] for any.
    egress: IfIndex,
    /// What holds the replies of the request's flow to one uplink.
    steering: Option<Steering>,
    /// The neighbour on the LAG member by which the request came.
    member: Option<Neighbour>,
    same_link: Option<SameLink>,
}

#[derive(Debug)]
pub(super) struct Responder {
    shared: Arc<Shared>,
    /// The thread's number. Thread 0 also does the work that only one thread may do.
    thread: usize,
    settings: Arc<ReflectorSettings>,
    reflector: Reflector,
    clock: Clock,
    waiter: Waiter,
    /// This thread's share of the count of sessions.
    sessions: u64,
    reply: Outgoing,
    batch: GsoBatch,
    log: RequestLog,
    exits: ReplyExits,
    own_addresses: OwnAddresses,
    /// Whether so many requests are waiting that their replies may be merged.
    is_busy: bool,
}

impl Responder {
    pub fn new(shared: Arc<Shared>, thread: usize, reflector: Reflector, clock: Clock) -> Self {
        let settings = Arc::clone(&shared.settings.lock());
        Self {
            shared,
            thread,
            settings,
            reflector,
            clock,
            waiter: Waiter::default(),
            sessions: 0,
            reply: Outgoing::default(),
            batch: GsoBatch::default(),
            log: RequestLog::default(),
            exits: ReplyExits::default(),
            own_addresses: OwnAddresses::default(),
            is_busy: false,
        }
    }

    /// Answers the requests that have come, or waits a moment for one.
    pub fn step(
        &mut self,
        listeners: &mut [Listener],
        rx: &mut RxBuffers,
        watcher: &InterfaceWatcher,
    ) -> io::Result<()> {
        let is_first_thread = self.thread == 0;
        let sockets = listeners.iter().flat_map(|listener| listener.socket.fds());
        let taps = listeners.iter().filter_map(|listener| Some(listener.tap.as_ref()?.fd.as_fd()));
        let flags =
            self.waiter.wait(sockets.chain(taps.filter(|_| is_first_thread)), STOP_LATENCY)?;
        let (socket_flags, tap_flags) = flags.split_at(FDS_PER_PORT * listeners.len());
        let has_frames = tap_flags.iter().any(|flags| !flags.is_empty());

        let interfaces = watcher.interfaces();
        let now = Instant::now();
        *self.shared.heartbeats[self.thread].lock() = now;
        self.refresh(listeners, &interfaces)?;
        self.follow_load(listeners, now);
        for (listener, ready) in listeners.iter_mut().zip(socket::readiness(socket_flags)) {
            if has_frames && let Some(shared) = &listener.tap {
                shared.tap.lock().drain();
            }
            rx.begin(ready);
            while let Some(event) = listener.socket.receive(rx)? {
                match event {
                    Event::Load { first, payloads } => {
                        self.answer(&first, Some(payloads), listener, &interfaces, now);
                        // The kernel's batches are answered one by one, while they are in the cache.
                        if payloads.len() > first.payload.len() {
                            self.flush(&mut listener.socket);
                        }
                    }
                    Event::Datagram(request) => {
                        self.answer(&request, None, listener, &interfaces, now);
                        // The next request may ask when this reply left (RFC 8972 section 4.7).
                        if self.reply.ticket.take().is_some() {
                            rx.expect_error(Checksum::zero_if(self.reply.zero_checksum));
                        }
                    }
                    // Every thread gets a copy.
                    Event::Multicast if is_first_thread => {
                        self.shared.counts.add(Err(Ignored::Group))
                    }
                    Event::Sent { ticket, unix_nanos, .. } => {
                        self.reflector.handle_sent(ticket, unix_nanos)
                    }
                    _ => {}
                }
                self.is_busy = rx.is_busy();
            }
            self.flush(&mut listener.socket);
            self.is_busy = false;
        }
        Ok(())
    }

    /// Follows new settings at once, and the host's clock and interfaces once a second.
    fn refresh(&mut self, listeners: &mut [Listener], interfaces: &Interfaces) -> io::Result<()> {
        let settings = Arc::clone(&self.shared.settings.lock());
        let has_new_settings = !Arc::ptr_eq(&settings, &self.settings);
        if has_new_settings {
            self.reflector.reconfigure((*settings).clone());
            self.settings = settings;
        }
        if let Some(quality) = self.clock.poll_quality() {
            self.reflector.set_clock(quality);
            self.exits.expire(Instant::now());
            if self.thread == 0 {
                self.shared.flow_numbers.expire(Instant::now());
                self.warn_of_new_vrfs(listeners, interfaces);
            }
        } else if !has_new_settings {
            return Ok(());
        }
        let sessions = self.reflector.expire(self.clock.now()) as u64;
        // The addition wraps, so it also subtracts.
        self.shared
            .counts
            .sessions
            .fetch_add(sessions.wrapping_sub(self.sessions), Ordering::Relaxed);
        self.sessions = sessions;
        for listener in listeners {
            listener.selection = tap_selection(
                &self.settings,
                listener.socket.local(),
                interfaces.has_hidden_ports(),
            );
            if let Some(shared) = &listener.tap {
                shared.tap.lock().select(listener.selection.clone())?;
            }
        }
        Ok(())
    }

    /// The privilege to bind the port is gone by the time that such a VRF appears.
    fn warn_of_new_vrfs(&self, listeners: &[Listener], interfaces: &Interfaces) {
        let is_for_all_vrfs = listeners.iter().any(|Listener { socket, .. }| {
            socket.local().ip().is_unspecified() && socket.device() == IfIndex::NONE
        });
        let vrfs: Vec<_> = interfaces.links().filter_map(Vrf::of_link).collect();
        let mut known = self.shared.known_vrfs.lock();
        for vrf in vrfs.iter().filter(|vrf| is_for_all_vrfs && !known.contains(&vrf.index)) {
            tracing::warn!("the VRF {} is new; restart the reflector to answer in it", vrf.name);
        }
        *known = vrfs.iter().map(|vrf| vrf.index).collect();
    }

    /// The test that `request` is part of, if its replies may take any of this host's uplinks.
    fn test_of(&self, request: &Datagram, listener: &Listener) -> Option<TestKey> {
        let mode = mode_of(self.settings.authentication.as_ref());
        let ssid = Request::parse(request.payload, mode).ok()?.ssid;
        // Without an SSID, another port is more likely another test than another flow.
        (ssid != 0 && required_egress(request) == IfIndex::NONE).then_some(TestKey {
            vrf: listener.socket.device(),
            own_address: request.destination.ip(),
            peer: request.source.ip(),
            ssid,
        })
    }

    /// Sends the replies that wait in the GSO batch.
    fn flush(&mut self, socket: &mut Socket) {
        self.batch
            .send(socket, |peer, _, sent| count(&self.shared, Ok(Answered::Whole), peer, sent));
    }

    /// If `request` is the first of a run of load, `load` has the payloads of all.
    fn answer(
        &mut self,
        request: &Datagram,
        load: Option<&[u8]>,
        listener: &mut Listener,
        interfaces: &Interfaces,
        at: Instant,
    ) {
        let ends = Endpoints { source: request.destination, destination: request.source };
        // Replies that are waiting must leave before this one gets its timestamp.
        if load.is_none() && !self.batch.has_room_for(ends, request.payload.len()) {
            self.flush(&mut listener.socket);
        }
        let own_addresses = self.own_addresses_for(request, listener, interfaces, at);
        let mut request = *request;
        request.own_addresses = own_addresses.as_deref().unwrap_or_default();
        let mut member_neighbour = None;
        let frame = listener.frame_of(&request);
        if let Some(frame) = &frame {
            request.ip_header = &frame.ip_header;
            request.source_mac = &frame.source_mac;
            let is_by_member =
                frame.device != request.interface && interfaces.master(frame.device).is_some();
            if is_by_member {
                member_neighbour =
                    neighbour_on_member(frame, IfIndex(request.interface), interfaces);
            }
            let can_reply_by_same_link = !is_by_member || member_neighbour.is_some();
            let link = if is_by_member { frame.device } else { request.interface };
            request.member_id = can_reply_by_same_link.then(|| self.member_id(IfIndex(link)));
        }

        let first_device = frame.as_ref().map(|frame| IfIndex(frame.device));
        let IfIndex(device) = interfaces.ingress(IfIndex(request.interface), first_device).port;
        let same_link =
            frame.as_ref().and_then(|frame| SameLink::of(&request, frame, member_neighbour));
        request.can_reply_by_same_link = same_link.is_some();

        let ingress = interfaces.get_member(request.interface, device, at);
        // This can take a lookup, so it comes before the reply's timestamp.
        let test = self.test_of(&request, listener);
        let ports = Ports { own: request.destination.port(), peer: request.source.port() };
        let steering =
            test.map(|test| self.exits.choose(test, ports, &self.shared.flow_numbers, at));
        let egress = required_egress(&request);
        let ways = WaysOut { egress, steering, member: member_neighbour, same_link };
        let has_answered = match load {
            Some(payloads) => self.answer_load(&request, payloads, &ingress, ways, listener, at),
            None => self.answer_probe(&request, device, &ingress, ways, listener, at),
        };
        if let Some(test) = test.filter(|_| has_answered) {
            self.exits.add_reply(test, ports, &self.shared.flow_numbers, at);
        }
    }

    /// Returns whether `request`, which came by the port `device`, has got a reply of its own.
    fn answer_probe(
        &mut self,
        request: &Datagram,
        device: u32,
        ingress: &InterfaceState,
        ways: WaysOut,
        listener: &mut Listener,
        at: Instant,
    ) -> bool {
        let now = self.clock.at(at);
        let outcome = self.reflector.handle(request, ingress, now, &mut self.reply);
        self.log.add(request, outcome, at);
        let ways = self.finish_reply(request, ways);
        let may_merge = self.is_busy
            && outcome == Ok(Answered::Whole)
            && !self.is_redirected(request)
            && ways.egress == IfIndex::NONE
            && request.hop_by_hop.is_empty();
        if may_merge && self.batch.add(self.reply.reply_ends(request), &self.reply) {
            // A busy reflector has no time to look up routes.
            return false;
        }
        // Replies keep their order.
        self.flush(&mut listener.socket);
        let sent = if outcome.is_ok() { self.send(request, listener, ways) } else { Ok(()) };
        if let Some(buffer) = &self.settings.notebook
            && outcome != Err(Ignored::SourceNotAllowed)
        {
            Datagram { interface: device, ..*request }.record_received(buffer, request.hop_by_hop);
            if outcome.is_ok() && sent.is_ok() {
                self.reply.record_sent(buffer, self.reply.reply_ends(request), now.unix_nanos);
            }
        }
        count(&self.shared, outcome, request.source, sent);
        outcome.is_ok()
    }

    /// Whether the reply has other addresses than `request`, or must leave by its link.
    fn is_redirected(&self, request: &Datagram) -> bool {
        let usual = Endpoints { source: request.destination, destination: request.source };
        self.reply.by_same_link || self.reply.reply_ends(request) != usual
    }

    /// Fits the reply to what this host can send, and holds it to its flow's uplink.
    fn finish_reply(&mut self, request: &Datagram, mut ways: WaysOut) -> WaysOut {
        if !self.shared.may_send_hop_by_hop {
            self.reply.hop_by_hop.clear();
        }
        self.reply.flow_label = None;
        // The uplinks were chosen for the usual addresses.
        match ways.steering.filter(|_| !self.is_redirected(request)) {
            Some(Steering::Interface(uplink)) => ways.egress = uplink,
            Some(Steering::FlowLabel(label)) => self.reply.flow_label = Some(label),
            Some(Steering::Kernel) | None => {}
        }
        ways
    }

    /// The host's addresses, if `request` has a TLV that needs them.
    fn own_addresses_for(
        &mut self,
        request: &Datagram,
        listener: &Listener,
        interfaces: &Interfaces,
        now: Instant,
    ) -> Option<Arc<[IpAddr]>> {
        let mode = mode_of(self.settings.authentication.as_ref());
        let mut tlvs = tlv::iter(request.payload, mode.base_len()).flatten();
        tlvs.any(|tlv| [tlv::DESTINATION_NODE, tlv::RETURN_PATH].contains(&tlv.kind))
            .then(|| self.own_addresses.get(listener.socket.device(), interfaces, now))
    }

    /// Sends the reply to `request`. If its return path fails, as for want of a route, it goes the
    /// usual way.
    fn send(
        &mut self,
        request: &Datagram,
        listener: &mut Listener,
        ways: WaysOut,
    ) -> io::Result<()> {
        let sent = self.transmit(request, listener, ways);
        if sent.is_ok() || !(self.reply.by_same_link || self.reply.destination.is_some()) {
            return sent;
        }
        self.reflector.refuse_return_path(&mut self.reply);
        self.transmit(request, listener, ways)
    }

    fn transmit(
        &self,
        request: &Datagram,
        listener: &mut Listener,
        ways: WaysOut,
    ) -> io::Result<()> {
        let reply = &self.reply;
        let ends = reply.reply_ends(request);
        let neighbour = match ways.same_link {
            Some(SameLink::Neighbour(neighbour)) if reply.by_same_link => Some(neighbour),
            _ => ways.member.filter(|_| reply.by_member),
        };
        match (neighbour, &self.shared.injector) {
            (Some(neighbour), Some(injector)) => member::send(injector, reply, ends, neighbour),
            _ => listener.socket.send(reply, ends.source.ip(), ways.egress, ends.destination),
        }
    }

    /// The Reflector Micro-session ID of a LAG member (RFC 9534 section 3.1).
    fn member_id(&self, device: IfIndex) -> u16 {
        // Looking up the name takes system calls, so it is done only if some name has an ID.
        if !self.settings.member_ids.is_empty()
            && let Ok(name) = if_indextoname(device.0)
            && let Ok(name) = name.to_str()
            && let Some(&id) = self.settings.member_ids.get(name)
        {
            return id;
        }
        member::default_id(device)
    }
}

fn count(
    shared: &Shared,
    outcome: Result<Answered, Ignored>,
    peer: SocketAddr,
    sent: io::Result<()>,
) {
    let Err(cause) = sent else {
        shared.counts.add(outcome);
        return;
    };
    let unsent = shared.counts.add_unsent();
    // A peer can make every reply fail, so ever fewer failures are logged.
    if unsent.is_power_of_two() {
        tracing::warn!("cannot reply to {peer}: {cause}");
    } else {
        tracing::trace!("cannot reply to {peer}: {cause}");
    }
}

/// The interface that a reply from a link-local address must leave by, or else [`IfIndex::NONE`].
fn required_egress(request: &Datagram) -> IfIndex {
    match request.destination {
        SocketAddr::V6(own) if own.ip().is_unicast_link_local() => IfIndex(request.interface),
        _ => IfIndex::NONE,
    }
}

/// The neighbour that sent `frame` by a member of `lag`. There is none for a request to a VLAN on
/// the LAG, since its tag is gone by now.
fn neighbour_on_member(frame: &Frame, lag: IfIndex, interfaces: &Interfaces) -> Option<Neighbour> {
    let mac = frame.source_mac[..].try_into().ok()?;
    (interfaces.master(frame.device) == Some(lag.0))
        .then_some(Neighbour { device: frame.device, mac })
}
