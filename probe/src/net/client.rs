//! Runs a [`Sender`] over UDP.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bertrace_netlink::{Connection, Protocol, next_hop};
use bertrace_transit::Watcher;
use bertrace_wire::tlv;
use bertrace_wire::values::MicroSession;
use nix::errno::Errno;
use nix::net::if_::if_nametoindex;
use nix::poll::PollFlags;

use super::STOP_LATENCY;
use super::clock::Clock;
use super::member::{Injector, Link};
use super::server::default_member_id;
use super::socket::{self, Buffers, Event, Socket};
use super::tap::Tap;
use crate::protection::mode_of;
use crate::report::Alarm;
use crate::{Action, Datagram, Error, Outgoing, Report, SendFailure, Sender, SenderSettings};

/// Asking when each probe really left costs two system calls, which faster tests do without.
const SHORTEST_TIMED_INTERVAL: Duration = Duration::from_millis(1);

/// Where a test's probes go.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Route {
    /// The reflector.
    pub target: SocketAddr,
    /// The member link by which they leave, which makes the test a micro-session. Its ID is its
    /// interface index, unless the settings give another than 0.
    pub member: Option<String>,
}

impl Route {
    /// To `target`, as the kernel routes it.
    pub fn new(target: SocketAddr) -> Self {
        Self { target, member: None }
    }
}

/// The means to use one member link.
#[derive(Debug)]
struct Member {
    injector: Injector,
    tap: Tap,
    link: Link,
    id: u16,
}

struct Client {
    sender: Sender,
    socket: Socket,
    /// The source and the destination.
    ends: [SocketAddr; 2],
    member: Option<Member>,
    clock: Clock,
    is_timed: bool,
}

/// Tests the path to a reflector, with `watcher` for the last link back. `on_alarm` hears of each
/// crossing of a residual BER threshold. Once `stop` is set, it reports what it has.
pub fn trace(
    mut settings: SenderSettings,
    route: &Route,
    watcher: &Watcher,
    stop: &AtomicBool,
    mut on_alarm: impl FnMut(&Alarm),
) -> Result<Report, Error> {
    let target = route.target;
    let own_port = |index| watcher.settled(index, stop);
    let (source, mtu) = match socket::route_to(target) {
        Ok(found) => found,
        Err(cause) => {
            let mut sender = Sender::new(settings, target, u16::MAX.into())?;
            sender.handle_failure(
                network_failure(&cause).ok_or_else(|| failed(target, cause))?,
                false,
            )?;
            return Ok(sender.report(own_port));
        }
    };
    let socket = Socket::for_probes(target.is_ipv6()).map_err(|cause| failed(target, cause))?;
    let ends = [(source, socket.local().port()).into(), target];
    let member = route
        .member
        .as_ref()
        .map(|name| Member::open(name, ends, &mut settings, watcher))
        .transpose()?;
    let (wants_trace, is_timed) =
        (settings.shape().is_some(), settings.interval >= SHORTEST_TIMED_INTERVAL);
    let mut sender = Sender::new(settings, target, mtu)?;
    if wants_trace && target.is_ipv6() && !socket::may_send_hop_by_hop() {
        sender.handle_failure(SendFailure::NoRawPermission, false)?;
    }
    let mut client = Client { sender, socket, ends, member, clock: Clock::start(), is_timed };
    let (mut probe, mut buffers) = (Outgoing::default(), Buffers::new());
    while !stop.load(Ordering::Relaxed) && client.step(&mut probe, &mut buffers)? {
        std::iter::from_fn(|| client.sender.poll_alarm()).for_each(|alarm| on_alarm(&alarm));
    }
    Ok(client.sender.report(own_port))
}

impl Client {
    /// Sends or waits, and reads. Returns whether there is more to do.
    fn step(&mut self, probe: &mut Outgoing, buffers: &mut Buffers) -> Result<bool, Error> {
        self.clock.review().inspect(|&quality| self.sender.set_clock(quality));
        let mut wait = match self.sender.poll(self.clock.now(), probe) {
            Action::Done => return Ok(false),
            Action::Wait(wait) => wait.min(STOP_LATENCY),
            Action::Send => self.send(probe).map(|()| Duration::ZERO)?,
        };
        // Read a few replies for each probe, so that neither starves the other.
        for _ in 0..16 {
            let target = self.ends[1];
            let ready = socket::wait(self.socket.fds().into_iter(), std::mem::take(&mut wait))
                .map_err(|cause| failed(target, cause))?;
            if ready.iter().all(PollFlags::is_empty) {
                break;
            }
            if let Some(event) =
                self.socket.receive(&ready, buffers).map_err(|cause| failed(target, cause))?
            {
                self.handle(&event)?;
            }
        }
        Ok(true)
    }

    fn send(&mut self, probe: &mut Outgoing) -> Result<(), Error> {
        let [source, target] = self.ends;
        probe.ticket = probe.ticket.filter(|_| self.is_timed);
        let mut send = || match &self.member {
            Some(member) => member.injector.send(probe, self.ends, member.link),
            None => self.socket.send(probe, source.ip(), scope(target), target),
        };
        // The first error can be that of an ICMP message about an earlier probe.
        let Err(cause) = send().or_else(|_| send()) else { return Ok(()) };
        let failure = match cause.raw_os_error().map(Errno::from_raw) {
            Some(Errno::EMSGSIZE) => socket::route_to(target)
                .map_or(SendFailure::NoRoute, |(_, mtu)| SendFailure::TooBig(mtu)),
            // The host's own queue is full, which is loss like any other.
            Some(Errno::EAGAIN | Errno::ENOBUFS) => return Ok(()),
            _ => network_failure(&cause).ok_or_else(|| failed(target, cause))?,
        };
        self.sender.handle_failure(failure, true)
    }

    fn handle(&mut self, event: &Event) -> Result<(), Error> {
        let is_target = |address: SocketAddr| {
            (address.ip(), address.port()) == (self.ends[1].ip(), self.ends[1].port())
        };
        match *event {
            Event::Datagram(reply) if is_target(reply.source) => {
                let frame = self.member.as_mut().and_then(|member| member.tap.find(&reply));
                let interface = frame.as_ref().map_or(reply.interface, |frame| frame.device);
                let member = self
                    .member
                    .as_ref()
                    .filter(|member| frame.is_some() && member.link.device == interface);
                self.sender.handle_reply(
                    &Datagram { interface, member_id: member.map(|member| member.id), ..reply },
                    self.clock.now(),
                );
            }
            Event::Left { ticket, unix_nanos } => self.sender.handle_sent(ticket, unix_nanos),
            Event::Refused { destination, cause, info } if is_target(destination) => {
                // IPv4's smallest MTU; an old router says 0.
                let too_big = (cause == Errno::EMSGSIZE && info >= 68)
                    .then_some(SendFailure::TooBig(info as usize));
                if let Some(failure) = too_big.or_else(|| network_failure(&cause.into())) {
                    self.sender.handle_failure(failure, false)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

impl Member {
    /// Also completes the IDs in `settings`.
    fn open(
        name: &str,
        ends: [SocketAddr; 2],
        settings: &mut SenderSettings,
        watcher: &Watcher,
    ) -> Result<Self, Error> {
        let device = if_nametoindex(name)
            .map_err(|_| Error::Setting(format!("there is no interface {name:?}")))?;
        let refused = |cause| Error::Socket {
            action: format!("use the member link {name:?} (it needs root or CAP_NET_RAW)"),
            cause,
        };
        let injector = Injector::open().map_err(refused)?;
        let tap =
            Tap::open(ends[0], mode_of(settings.authentication.as_ref()), vec![tlv::MICRO_SESSION])
                .map_err(refused)?;
        let (interface, neighbour) =
            resolve(ends[1], settings.timeout).map_err(|cause| failed(ends[1], cause))?;
        let target = ends[1].ip();
        if interface != device && watcher.ports().master(device) != Some(interface) {
            return Err(Error::Setting(format!(
                "{name:?} is no member of the interface by which {target} is reached"
            )));
        }
        let neighbour = neighbour.ok_or_else(|| {
            Error::Setting(format!(
                "the Ethernet address of the next hop to {target} cannot be resolved"
            ))
        })?;
        let ids = settings.micro_session.get_or_insert(MicroSession { sender: 0, reflector: 0 });
        if ids.sender == 0 {
            ids.sender = default_member_id(device);
        }
        Ok(Self { injector, tap, link: Link { device, neighbour }, id: ids.sender })
    }
}

/// The interface towards `target`, and the Ethernet address of the next hop.
fn resolve(target: SocketAddr, timeout: Duration) -> io::Result<(u32, Option<[u8; 6]>)> {
    let (mut connection, deadline) = (Connection::open(Protocol::Route)?, Instant::now() + timeout);
    let mut hop = next_hop(&mut connection, target.ip(), scope(target))?;
    if hop.mac.is_none() {
        // An empty datagram makes the kernel ask, and gets no reply.
        let any = if target.is_ipv6() { IpAddr::from([0; 16]) } else { IpAddr::from([0; 4]) };
        std::net::UdpSocket::bind((any, 0))?.send_to(&[], target)?;
    }
    while hop.mac.is_none() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(10));
        hop = next_hop(&mut connection, target.ip(), scope(target))?;
    }
    Ok((hop.interface, hop.mac))
}

fn scope(address: SocketAddr) -> u32 {
    if let SocketAddr::V6(address) = address { address.scope_id() } else { 0 }
}

fn failed(target: SocketAddr, cause: io::Error) -> Error {
    Error::Socket { action: format!("probe {target}"), cause }
}

/// What an error says about the path, if it is not about this program.
fn network_failure(cause: &io::Error) -> Option<SendFailure> {
    match Errno::from_raw(cause.raw_os_error()?) {
        Errno::ECONNREFUSED => Some(SendFailure::PortClosed),
        Errno::ENETUNREACH
        | Errno::EHOSTUNREACH
        | Errno::EHOSTDOWN
        | Errno::ENETDOWN
        | Errno::EADDRNOTAVAIL => Some(SendFailure::NoRoute),
        Errno::EPERM | Errno::EACCES | Errno::EPROTO | Errno::ENOPROTOOPT => {
            Some(SendFailure::Blocked)
        }
        _ => None,
    }
}
