//! Runs a [`Reflector`] over UDP.

use std::collections::BTreeMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bertrace_transit::{NodeSettings, Watcher, unix_nanos};

use super::socket::{Buffers, Socket, may_send_hop_by_hop};
use crate::{Error, Ignored, Outgoing, Reflector};

/// How soon a request to stop is noticed.
const STOP_LATENCY: Duration = Duration::from_millis(100);

/// A reflector on each of some addresses.
#[derive(Debug)]
pub struct Server {
    listeners: Vec<(Socket, Reflector)>,
}

impl Server {
    /// Listens on `addresses`. `[::]` stands for every IPv4 address too, unless one is listed with
    /// the same port, and for those alone on a host without IPv6.
    pub fn bind(addresses: &[SocketAddr], settings: NodeSettings) -> Result<Self, Error> {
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
        let listeners = sockets.into_iter().map(|socket| Ok((socket, Reflector::new(settings)?)));
        Ok(Self { listeners: listeners.collect::<Result<_, Error>>()? })
    }

    /// The addresses that it listens on.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        self.listeners.iter().map(|(socket, _)| socket.local()).collect()
    }

    /// Answers until `stop` is set, and then logs what became of the requests.
    pub fn run(self, watcher: &Watcher, stop: &AtomicBool) -> Result<(), Error> {
        std::thread::scope(|scope| {
            let spawn = |(socket, reflector)| {
                scope.spawn(move || {
                    serve(&socket, reflector, watcher, stop)
                        .inspect_err(|_| stop.store(true, Ordering::Relaxed))
                })
            };
            let threads: Vec<_> = self.listeners.into_iter().map(spawn).collect();
            threads.into_iter().try_for_each(|thread| {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
            })
        })
    }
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

fn serve(
    socket: &Socket,
    mut reflector: Reflector,
    watcher: &Watcher,
    stop: &AtomicBool,
) -> Result<(), Error> {
    let local = socket.local();
    let may_trace = local.is_ipv6() && may_send_hop_by_hop();
    if local.is_ipv6() && !may_trace {
        tracing::warn!(
            "sending IOAM traces needs root or CAP_NET_RAW, so replies carry the TLVs alone"
        );
    }
    let (mut buffers, mut reply) = (Buffers::new(), Outgoing::default());
    let (mut answered, mut unsent, mut ignored) = (0_u64, 0_u64, BTreeMap::<Ignored, u64>::new());
    while !stop.load(Ordering::Relaxed) {
        let received = socket.receive(&mut buffers, STOP_LATENCY);
        let Some(request) = received
            .map_err(|cause| Error::Socket { action: format!("receive on {local}"), cause })?
        else {
            continue;
        };
        let ingress = watcher.ports().get(request.interface, Instant::now());
        if let Err(why) = reflector.handle(&request, &ingress, unix_nanos(), &mut reply) {
            *ignored.entry(why).or_default() += 1;
            continue;
        }
        if !may_trace {
            reply.hop_by_hop.clear();
        }
        match socket.reply(&reply, &request) {
            Ok(()) => answered += 1,
            Err(cause) => {
                unsent += 1;
                // A peer can make every reply fail, so the log thins out.
                if unsent.is_power_of_two() {
                    tracing::warn!("cannot reply to {}: {cause}", request.source);
                }
            }
        }
    }
    let count = |why| ignored.get(&why).copied().unwrap_or_default();
    let (short, replies) = (count(Ignored::TooShort), count(Ignored::Reply));
    tracing::info!(
        "{local}: answered={answered} unsent={unsent} too-short={short} reply={replies}"
    );
    Ok(())
}
