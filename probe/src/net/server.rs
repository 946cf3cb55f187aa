//! Runs a [`Reflector`] over UDP.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use bertrace_packet::{Frame, Injector, Neighbour, Selection, Tap};
use bertrace_transit::{Notebook, Ports, Watcher};
use bertrace_wire::tlv;
use nix::net::if_::if_indextoname;

use super::clock::Clock;
use super::member;
use super::socket::{self, Buffers, Event, Socket};
use super::{STOP_LATENCY, ServerCounts};
use crate::protection::mode_of;
use crate::{Datagram, Disclosure, Error, Ignored, Outgoing, Reflector, ReflectorSettings};

#[derive(Debug)]
struct Listener {
    socket: Socket,
    tap: Option<Tap>,
}

/// What all listeners share.
#[derive(Debug)]
struct Responder {
    reflector: Reflector,
    clock: Clock,
    /// `None` without `CAP_NET_RAW`, which traces and taps need too.
    injector: Option<Injector>,
    may_trace: bool,
    member_ids: BTreeMap<String, u16>,
    counts: Arc<ServerCounts>,
    notebook: Option<Notebook>,
    reply: Outgoing,
}

/// A reflector on some addresses.
#[derive(Debug)]
pub struct Server {
    listeners: Vec<Listener>,
    responder: Responder,
}

impl Server {
    /// Listens on `addresses`. `[::]` stands for every IPv4 address too, unless one is listed with
    /// the same port, and for those alone on a host without IPv6.
    pub fn bind(addresses: &[SocketAddr], settings: ReflectorSettings) -> Result<Self, Error> {
        let (reflector, injector) = (Reflector::new(settings)?, Injector::open().ok());
        let mut listeners = Vec::new();
        for socket in bind_all(addresses)? {
            let tap = injector
                .as_ref()
                .map(|_| {
                    Tap::open(
                        socket.local().is_ipv6(),
                        selection(reflector.settings(), socket.local(), false),
                    )
                })
                .transpose();
            let tap = tap
                .map_err(|cause| Error::Socket { action: "open a packet socket".into(), cause })?;
            listeners.push(Listener { socket, tap });
        }
        if injector.is_none() {
            tracing::warn!(
                "without root or CAP_NET_RAW, replies carry no IOAM trace, IP header or MAC address, and there are no micro-sessions"
            );
        }
        let (may_trace, clock) = (socket::may_send_hop_by_hop(), Clock::start());
        let (member_ids, counts, reply) = Default::default();
        Ok(Self {
            listeners,
            responder: Responder {
                reflector,
                clock,
                injector,
                may_trace,
                member_ids,
                counts,
                notebook: None,
                reply,
            },
        })
    }

    /// Gives the member link with this name a Micro-session ID other than its interface index.
    pub fn set_member_id(&mut self, interface: String, id: u16) {
        self.responder.member_ids.insert(interface, id);
    }

    /// Has it note the marked requests and replies, for an exporter.
    pub fn set_notebook(&mut self, notebook: Notebook) {
        self.responder.notebook = Some(notebook);
    }

    /// The addresses that it listens on.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().map(|listener| listener.socket.local()).collect()
    }

    /// Its counts, which go on while it runs.
    pub fn counts(&self) -> Arc<ServerCounts> {
        Arc::clone(&self.responder.counts)
    }

    /// Answers until `stop` is set.
    pub fn run(mut self, watcher: &Watcher, stop: &AtomicBool) -> Result<(), Error> {
        let mut buffers = Buffers::new();
        while !stop.load(Ordering::Relaxed) {
            self.step(watcher, &mut buffers)
                .map_err(|cause| Error::Socket { action: "receive".into(), cause })?;
        }
        Ok(())
    }

    fn step(&mut self, watcher: &Watcher, buffers: &mut Buffers) -> io::Result<()> {
        let sockets = self.listeners.iter().flat_map(|listener| listener.socket.fds());
        let taps =
            self.listeners.iter().filter_map(|listener| listener.tap.as_ref().map(Tap::as_fd));
        let ready = socket::wait(sockets.chain(taps), STOP_LATENCY)?;
        let (sockets, taps) = ready.split_at(2 * self.listeners.len());
        let responder = &mut self.responder;
        if let Some(quality) = responder.clock.review() {
            responder.reflector.set_clock(quality);
            let sessions = responder.reflector.expire(responder.clock.now());
            responder.counts.sessions.store(sessions as u64, Ordering::Relaxed);
            let has_members = watcher.ports().has_members();
            for Listener { socket, tap } in &mut self.listeners {
                let selection =
                    selection(responder.reflector.settings(), socket.local(), has_members);
                tap.as_mut().map(|tap| tap.select(selection)).transpose()?;
            }
        }
        for (listener, ready) in self.listeners.iter_mut().zip(sockets.chunks(2)) {
            if taps.iter().any(|flags| !flags.is_empty()) {
                listener.tap.iter_mut().for_each(Tap::drain);
            }
            match listener.socket.receive(ready, buffers)? {
                Some(Event::Datagram(request)) => {
                    responder.answer(&request, listener, &watcher.ports())
                }
                Some(Event::Group) => responder.counts.add(Err(Ignored::Group)),
                Some(Event::Left { ticket, unix_nanos, .. }) => {
                    responder.reflector.handle_sent(ticket, unix_nanos)
                }
                _ => {}
            }
        }
        Ok(())
    }
}

impl Responder {
    fn answer(&mut self, request: &Datagram, listener: &mut Listener, ports: &Ports) {
        let frame = listener.tap.as_mut().and_then(|tap| tap.find(request.source, request.payload));
        // A frame that came by a member has that member's reading.
        let member = frame.as_ref().filter(|frame| {
            frame.device != request.interface && ports.master(frame.device).is_some()
        });
        let device = member.map_or(request.interface, |frame| frame.device);
        let link = member.and_then(|frame| link_back(frame, request.interface, ports));
        let request = frame.as_ref().map_or(*request, |frame| Datagram {
            ip_header: &frame.ip_header,
            source_mac: &frame.source_mac,
            member_id: (member.is_some() == link.is_some()).then(|| self.member_id(device)),
            ..*request
        });
        let (ingress, reply) =
            (ports.get_member(request.interface, device, Instant::now()), &mut self.reply);
        let now = self.clock.now();
        let outcome = self.reflector.handle(&request, &ingress, now, reply);
        if !self.may_trace {
            reply.hop_by_hop.clear();
        }
        let sent = match link.zip(self.injector.as_ref()) {
            _ if outcome.is_err() => Ok(()),
            Some((link, injector)) if reply.by_member => {
                member::send(injector, reply, [request.destination, request.source], link)
            }
            _ => listener.socket.send(
                reply,
                request.destination.ip(),
                link_of(&request),
                request.source,
            ),
        };
        if let Some(notebook) =
            self.notebook.as_ref().filter(|_| outcome != Err(Ignored::SourceNotAllowed))
        {
            Datagram { interface: device, ..request }.note_received(notebook, request.hop_by_hop);
            if outcome.is_ok() && sent.is_ok() {
                reply.note_sent(notebook, [request.destination, request.source], now.unix_nanos);
            }
        }
        match sent {
            Ok(()) => self.counts.add(outcome),
            // A peer can make every reply fail, so the log thins out.
            Err(cause) if self.counts.add_unsent().is_power_of_two() => {
                tracing::warn!("cannot reply to {}: {cause}", request.source)
            }
            Err(_) => {}
        }
    }

    fn member_id(&self, device: u32) -> u16 {
        let name =
            (!self.member_ids.is_empty()).then(|| if_indextoname(device).ok()?.into_string().ok());
        name.flatten()
            .and_then(|name| self.member_ids.get(&name).copied())
            .unwrap_or(member::default_id(device))
    }
}

/// The requests whose frame is needed. On a host with a bond that is all, for the member's reading.
fn selection(settings: &ReflectorSettings, local: SocketAddr, has_members: bool) -> Selection {
    if has_members {
        return Selection::Port(local.port());
    }
    let mut types = vec![tlv::MICRO_SESSION];
    types.extend(settings.discloses(Disclosure::Mac).then_some(tlv::LOCATION));
    types.extend(
        settings.discloses(Disclosure::IpHeader).then_some(settings.node.code_points.fixed_header),
    );
    Selection::Tlvs(local.port(), mode_of(settings.authentication.as_ref()), types)
}

/// The interface that a reply must leave by, which only a link-local address fixes; else 0.
fn link_of(request: &Datagram) -> u32 {
    let is_link_local =
        matches!(request.destination, SocketAddr::V6(own) if own.ip().is_unicast_link_local());
    if is_link_local { request.interface } else { 0 }
}

/// The way back by a frame's member. There is none from under a VLAN, whose tag is gone by now.
fn link_back(frame: &Frame, interface: u32, ports: &Ports) -> Option<Neighbour> {
    let mac = frame.source_mac[..].try_into().ok()?;
    (ports.master(frame.device) == Some(interface))
        .then_some(Neighbour { device: frame.device, mac })
}

fn bind_all(addresses: &[SocketAddr]) -> Result<Vec<Socket>, Error> {
    let bind = |address| Socket::bind(address).map_err(|cause| refusal(address, cause));
    let mut sockets = Vec::new();
    for &address in addresses {
        let has_ipv4 =
            addresses.iter().any(|other| other.is_ipv4() && other.port() == address.port());
        if !address.ip().is_unspecified() || has_ipv4 {
            sockets.push(bind(address)?);
            continue;
        }
        let ipv6 = match Socket::bind(address) {
            Err(cause) if cause.raw_os_error() == Some(nix::libc::EAFNOSUPPORT) => None,
            result => Some(result.map_err(|cause| refusal(address, cause))?),
        };
        let port = ipv6.as_ref().map_or(address, Socket::local).port();
        sockets.extend(ipv6.into_iter().chain([bind((Ipv4Addr::UNSPECIFIED, port).into())?]));
    }
    Ok(sockets)
}

fn refusal(address: SocketAddr, cause: io::Error) -> Error {
    let hint = match cause.kind() {
        io::ErrorKind::PermissionDenied => {
            " (a port under 1024 needs root or CAP_NET_BIND_SERVICE)"
        }
        _ => "",
    };
    Error::Socket { action: format!("listen on {address}{hint}"), cause }
}
