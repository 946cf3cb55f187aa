//! Runs a [`Sender`] over UDP.

use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bertrace_transit::{Watcher, unix_nanos};
use nix::errno::Errno;

use super::socket::{Buffers, Socket, may_send_hop_by_hop};
use crate::{Action, Error, Now, Outgoing, Report, SendFailure, Sender, SenderSettings};

/// How soon a request to stop is noticed.
const STOP_LATENCY: Duration = Duration::from_millis(100);

/// Tests the path to the reflector at `target`, with `watcher` for the last link back. Once `stop`
/// is set, it reports what it has.
pub fn trace(
    settings: SenderSettings,
    target: SocketAddr,
    watcher: &Watcher,
    stop: &AtomicBool,
) -> Result<Report, Error> {
    let failed = |cause| Error::Socket { action: format!("probe {target}"), cause };
    let wants_trace = settings.trace.is_some() && target.is_ipv6();
    let socket = Socket::connect(target);
    let mtu = socket.as_ref().map_or(Ok(u16::MAX.into()), Socket::path_mtu).map_err(failed)?;
    let mut sender = Sender::new(settings, target, mtu)?;
    if wants_trace && !may_send_hop_by_hop() {
        sender.handle_failure(SendFailure::NoRawPermission, false)?;
    }
    match socket {
        Ok(socket) => exchange(&mut sender, &socket, stop, &failed)?,
        Err(cause) => {
            sender.handle_failure(network_failure(&cause).ok_or_else(|| failed(cause))?, false)?
        }
    }
    Ok(sender.finish(|index| watcher.settled(index, stop)))
}

fn exchange(
    sender: &mut Sender,
    socket: &Socket,
    stop: &AtomicBool,
    failed: &dyn Fn(io::Error) -> Error,
) -> Result<(), Error> {
    let (started, mut probe, mut buffers) = (Instant::now(), Outgoing::default(), Buffers::new());
    let now = || Now { elapsed: started.elapsed(), unix_nanos: unix_nanos() };
    let report = |sender: &mut Sender, cause: io::Error, refused| match cause
        .raw_os_error()
        .map(Errno::from_raw)
    {
        Some(Errno::EMSGSIZE) => {
            sender.handle_failure(SendFailure::TooBig(socket.path_mtu().map_err(failed)?), refused)
        }
        // The host's own queue is full, which is loss like any other.
        Some(Errno::EAGAIN | Errno::ENOBUFS) => Ok(()),
        _ => sender.handle_failure(network_failure(&cause).ok_or_else(|| failed(cause))?, refused),
    };
    while !stop.load(Ordering::Relaxed) {
        let mut wait = match sender.poll(now(), &mut probe) {
            Action::Done => break,
            Action::Wait(wait) => wait.min(STOP_LATENCY),
            Action::Send => {
                // The first error can be an ICMP message about an earlier probe.
                if let Err(cause) =
                    socket.send(&probe).or_else(|first| match network_failure(&first) {
                        Some(failure) if sender.handle_failure(failure, false).is_ok() => {
                            socket.send(&probe)
                        }
                        _ => Err(first),
                    })
                {
                    report(sender, cause, true)?;
                }
                Duration::ZERO
            }
        };
        // Read a few replies for each probe, so that neither starves the other.
        for _ in 0..16 {
            match socket.receive(&mut buffers, std::mem::take(&mut wait)) {
                Ok(Some(datagram)) => sender.handle_reply(&datagram, now()),
                Ok(None) => break,
                Err(cause) => report(sender, cause, false)?,
            }
        }
    }
    Ok(())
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
