//! The router's daemon: an engine, fed by a [`Watcher`].

use std::collections::BTreeSet;
use std::os::unix::net::UnixListener;
use std::sync::Arc;

use bertrace_counters::text;
use crossbeam::channel::{Receiver, select};
use parking_lot::Mutex;

use crate::ebpf::Ebpf;
use crate::userspace::Userspace;
use crate::{Error, NodeSettings, Ports, Tally, Watcher, instance};

/// Which engine to use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum EngineChoice {
    /// eBPF where it works, else userspace.
    #[default]
    Auto,
    /// tc programs.
    Ebpf,
    /// A netfilter queue.
    Userspace,
}

/// How the eBPF programs are attached.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum TcHook {
    /// tcx from Linux 6.6, else clsact.
    #[default]
    Auto,
    /// Links that the kernel removes when the process ends, however it ends.
    Tcx,
    /// Filters on a clsact queueing discipline.
    Clsact,
}

/// The settings of a [`Daemon`].
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Settings {
    /// What the node writes.
    pub node: NodeSettings,
    /// How it reads counters. It acts on packets received on the `interfaces` named there.
    pub counters: bertrace_counters::Settings,
    /// The engine.
    pub engine: EngineChoice,
    /// The eBPF engine's hook.
    pub tc_hook: TcHook,
}

/// A way to get at forwarded packets. Dropping it removes all that it installed.
pub(crate) trait Engine {
    fn name(&self) -> &'static str;

    /// Follows new readings and interfaces. An error means that the engine has stopped working.
    fn update(&mut self, ports: &Arc<Ports>) -> Result<(), Error>;

    /// What has become of the packets so far.
    fn tally(&self) -> Result<Tally, Error>;

    /// Stops, and returns what became of the packets.
    fn finish(self: Box<Self>) -> Result<Tally, Error>;
}

/// A transit node at work in the network namespace where it was started.
pub struct Daemon {
    watcher: Watcher,
    engine: Box<dyn Engine>,
    /// The names of the interfaces acted on, as last logged.
    acting_on: BTreeSet<String>,
    tally: Arc<Mutex<Tally>>,
    _claim: Option<UnixListener>,
}

impl Daemon {
    /// Starts editing packets.
    pub fn start(settings: &Settings) -> Result<Self, Error> {
        settings.node.validate()?;
        let claim = instance::claim()?;
        let watcher = Watcher::start(settings.counters.clone())?;
        let ports = watcher.ports();
        let ebpf = || {
            Ebpf::start(&settings.node, settings.tc_hook, &ports)
                .map(|engine| Box::new(engine) as _)
        };
        let userspace =
            || Userspace::start(settings.node, &ports).map(|engine| Box::new(engine) as _);
        let engine: Box<dyn Engine> = match settings.engine {
            EngineChoice::Ebpf => ebpf()?,
            EngineChoice::Userspace => userspace()?,
            EngineChoice::Auto => ebpf().or_else(|first: Error| match userspace() {
                Ok(engine) => {
                    tracing::info!("{first}");
                    Ok(engine)
                }
                Err(second) => Err(Error::NoEngine(first.into(), second.into())),
            })?,
        };
        for pattern in &settings.counters.interfaces {
            if !ports.entries.values().any(|entry| pattern.matches(&entry.link.name)) {
                tracing::warn!("no interface matches {pattern} yet");
            }
        }
        let mut daemon = Self {
            watcher,
            engine,
            acting_on: BTreeSet::new(),
            tally: Arc::default(),
            _claim: claim,
        };
        daemon.log_interfaces(&ports);
        tracing::info!("running on the {} engine", daemon.engine.name());
        Ok(daemon)
    }

    /// Its readings.
    pub fn watcher(&self) -> &Watcher {
        &self.watcher
    }

    /// A function that gives what has become of the packets, as of the last poll, from any thread.
    pub fn tally(&self) -> impl Fn() -> Tally + Send + Sync + use<> {
        let tally = Arc::clone(&self.tally);
        move || *tally.lock()
    }

    /// Works until `stop` has a message or is closed, then removes all that it installed.
    pub fn run(mut self, stop: &Receiver<()>) -> Result<Tally, Error> {
        loop {
            select! {
                recv(stop) -> _ => return self.engine.finish(),
                recv(self.watcher.changes()) -> _ => {
                    let ports = self.watcher.ports();
                    self.engine.update(&ports)?;
                    *self.tally.lock() = self.engine.tally()?;
                    self.log_interfaces(&ports);
                }
            }
        }
    }

    fn log_interfaces(&mut self, ports: &Ports) {
        let named = ports.entries.values().filter(|entry| entry.named);
        let now: BTreeSet<_> = named.map(|entry| text::printable(&entry.link.name)).collect();
        for name in self.acting_on.difference(&now) {
            tracing::info!("{name} is gone");
        }
        for name in now.difference(&self.acting_on) {
            tracing::info!("acting on packets received on {name}");
        }
        self.acting_on = now;
    }
}
