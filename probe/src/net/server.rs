//! Runs a [`Reflector`] over UDP, on one thread or several.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::num::NonZeroUsize;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use bertrace_node::InterfaceWatcher;
use bertrace_packet::Injector;
use parking_lot::Mutex;

use super::clock::Clock;
use super::counts::ServerCounts;
use super::listen::{Binding, bind_all};
use super::listener::{Listener, SharedTap, tap_selection};
use super::reply_exits::FlowNumbers;
use super::responder::Responder;
use super::rx::RxBuffers;
use super::shared::Shared;
use super::socket;
use super::vrf::Vrf;
use crate::error::Error;
use crate::reflector::{Reflector, ReflectorSettings};

/// A thread that has not looked at its sockets for this long counts as hung.
const HANG_TIMEOUT: Duration = Duration::from_secs(5);

/// What one thread owns.
#[derive(Debug)]
struct Worker {
    responder: Responder,
    listeners: Vec<Listener>,
}

impl Worker {
    fn run(mut self, watcher: &InterfaceWatcher, stop: &AtomicBool) -> Result<(), Error> {
        let mut rx = RxBuffers::new();
        while !stop.load(Ordering::Relaxed) {
            if let Err(cause) = self.responder.step(&mut self.listeners, &mut rx, watcher) {
                stop.store(true, Ordering::Relaxed);
                return Err(Error::Socket { action: "receive".into(), cause });
            }
        }
        Ok(())
    }
}

/// A reflector on some addresses.
#[derive(Debug)]
pub struct Server {
    workers: Vec<Worker>,
    shared: Arc<Shared>,
}

/// The means to watch and change a running [`Server`] from another thread.
#[derive(Debug, Clone)]
pub struct ServerControl(Arc<Shared>);

impl Server {
    /// Listens on `addresses`. `[::]` stands for every IPv4 address too, unless one is listed with
    /// the same port, and for those alone on a host without IPv6. The requests from one address and
    /// port are always answered by the same of the `threads`. It starts none of them yet.
    ///
    /// An address is bound in each VRF that has it, and a wildcard in every VRF.
    pub fn bind(
        addresses: &[SocketAddr],
        threads: NonZeroUsize,
        settings: ReflectorSettings,
    ) -> Result<Self, Error> {
        let threads = threads.get();
        let injector = Injector::open().ok();
        let settings = settings_per_thread(settings, threads)?;
        let mut listeners: Vec<_> = (0..threads).map(|_| Vec::new()).collect();
        let vrfs = Vrf::all()
            .map_err(|cause| Error::Socket { action: "list the interfaces".into(), cause })?;
        // A tap sees the frames of all VRFs.
        let mut taps = HashMap::new();
        for Binding { vrf, sockets } in bind_all(addresses, &vrfs, threads)? {
            let local = sockets[0].local();
            let selection = tap_selection(&settings, local, false);
            let tap: &mut Option<_> = taps.entry(local).or_default();
            if injector.is_some() && tap.is_none() {
                let opened =
                    SharedTap::open(local.is_ipv6(), selection.clone()).map_err(|cause| {
                        Error::Socket { action: "open a packet socket".into(), cause }
                    })?;
                *tap = Some(Arc::new(opened));
            }
            for (own, socket) in listeners.iter_mut().zip(sockets) {
                own.push(Listener {
                    socket,
                    vrf: vrf.clone(),
                    tap: tap.clone(),
                    selection: selection.clone(),
                });
            }
        }
        if injector.is_none() {
            tracing::warn!(
                "without root or CAP_NET_RAW, replies carry no IOAM trace, IP header or MAC address, and there are no micro-sessions; give the reflector CAP_NET_RAW if you need them"
            );
        }
        let reflector = Reflector::new(settings.clone())?;
        let clock = Clock::start();
        let shared = Arc::new(Shared {
            settings: Mutex::new(Arc::new(settings)),
            injector,
            may_send_hop_by_hop: socket::may_send_hop_by_hop(),
            counts: ServerCounts::default(),
            flow_numbers: FlowNumbers::default(),
            known_vrfs: Mutex::new(vrfs.iter().map(|vrf| vrf.index).collect()),
            last_load: Mutex::default(),
            heartbeats: (0..threads).map(|_| Mutex::new(Instant::now())).collect(),
        });
        let mut workers = Vec::new();
        for (thread, listeners) in listeners.into_iter().enumerate() {
            let responder = Responder::new(
                Arc::clone(&shared),
                thread,
                reflector.for_another_thread(),
                clock.clone(),
            );
            workers.push(Worker { responder, listeners });
        }
        Ok(Self { workers, shared })
    }

    /// The addresses that it listens on, without those in other VRFs than the process's own.
    pub fn addresses(&self) -> Vec<SocketAddr> {
        let own = self.workers[0].listeners.iter().filter(|listener| listener.vrf.is_none());
        own.map(|listener| listener.socket.local()).collect()
    }

    /// The addresses that it listens on in other VRFs, each with the name of its VRF.
    pub fn addresses_in_vrfs(&self) -> Vec<(SocketAddr, &str)> {
        let listeners = self.workers[0].listeners.iter();
        listeners
            .filter_map(|listener| {
                Some((listener.socket.local(), &listener.vrf.as_ref()?.name[..]))
            })
            .collect()
    }

    /// A handle with which to watch and change the server while it runs.
    pub fn control(&self) -> ServerControl {
        ServerControl(Arc::clone(&self.shared))
    }

    /// Answers until `stop` is set. An error in one thread sets `stop`, which ends the others.
    pub fn run(self, watcher: &InterfaceWatcher, stop: &AtomicBool) -> Result<(), Error> {
        std::thread::scope(|scope| {
            let threads: Vec<_> = self
                .workers
                .into_iter()
                .map(|worker| scope.spawn(move || worker.run(watcher, stop)))
                .collect();
            for thread in threads {
                thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
            }
            Ok(())
        })
    }
}

impl ServerControl {
    /// The server goes on with other settings. No request is lost, and no test is forgotten.
    pub fn reconfigure(&self, settings: ReflectorSettings) -> Result<(), Error> {
        *self.0.settings.lock() = Arc::new(settings_per_thread(settings, self.0.heartbeats.len())?);
        Ok(())
    }

    /// What has become of the datagrams so far.
    pub fn counts(&self) -> &ServerCounts {
        &self.0.counts
    }

    /// Whether none of its threads hangs.
    pub fn is_working(&self) -> bool {
        self.0.heartbeats.iter().all(|beat| beat.lock().elapsed() < HANG_TIMEOUT)
    }
}

/// The settings for each of `threads`, which divide the session limit between them.
fn settings_per_thread(
    mut settings: ReflectorSettings,
    threads: usize,
) -> Result<ReflectorSettings, Error> {
    settings.validate()?;
    settings.max_sessions =
        NonZeroUsize::new(settings.max_sessions.get() / threads).unwrap_or(NonZeroUsize::MIN);
    Ok(settings)
}
