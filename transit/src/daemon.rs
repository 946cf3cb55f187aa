//! The router's daemon: an engine, fed by a [`Watcher`].

use std::collections::BTreeMap;
use std::os::unix::net::UnixListener;
use std::sync::Arc;

use bertrace_counters::text;
use crossbeam::channel::{Receiver, select};
use ipnet::IpNet;
use parking_lot::Mutex;

use crate::ebpf::Ebpf;
use crate::edge::{AllowList, MAX_PREFIXES};
use crate::export::Notes;
use crate::userspace::Userspace;
use crate::{
    Error, ExportCounts, ExportSettings, Exporter, NodeSettings, Ports, Tally, Watcher, instance,
};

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
    /// Where it exports to. Without this, DEX and AltMark are ignored.
    pub export: Option<ExportSettings>,
    /// The sources whose TLVs it fills and whose packets it exports; any if there are none.
    pub allow: Vec<IpNet>,
}

/// A way to get at forwarded packets. Dropping it removes all that it installed.
pub(crate) trait Engine {
    fn name(&self) -> &'static str;

    /// Follows new readings and interfaces. An error means that the engine has stopped working.
    fn update(&mut self, ports: &Arc<Ports>) -> Result<(), Error>;

    /// Its notes of marked packets, once, if it was started for export.
    fn take_notes(&mut self) -> Option<Box<dyn Notes>>;

    /// What has become of the packets so far.
    fn tally(&self) -> Result<Tally, Error>;

    /// Stops, and returns what became of the packets.
    fn finish(self: Box<Self>) -> Result<Tally, Error>;
}

/// A transit node at work in the network namespace where it was started.
pub struct Daemon {
    watcher: Watcher,
    exporter: Option<Exporter>,
    engine: Box<dyn Engine>,
    /// The interfaces acted on, as last logged: each with its ID, and whether the kernel fills traces.
    acting_on: BTreeMap<String, (Option<u16>, bool)>,
    tally: Arc<Mutex<Tally>>,
    _claim: Option<UnixListener>,
}

impl Daemon {
    /// Starts editing packets.
    pub fn start(settings: &Settings) -> Result<Self, Error> {
        settings.node.validate()?;
        if settings.allow.len() > MAX_PREFIXES {
            let (field, value) = ("the number of allowed prefixes", settings.allow.len());
            return Err(bertrace_wire::Error::Invalid { field, value, rule: "at most 1024" }.into());
        }
        let allow = AllowList(settings.allow.clone());
        let claim = instance::claim()?;
        let watcher = Watcher::for_namespace(settings.counters.clone(), settings.node.namespace)?;
        let exports = settings.export.is_some();
        let ports = watcher.ports();
        let ebpf = || {
            Ebpf::start(&settings.node, settings.tc_hook, exports, &allow, &ports)
                .map(|engine| Box::new(engine) as _)
        };
        let userspace = || {
            Userspace::start(settings.node, exports, &allow, &ports)
                .map(|engine| Box::new(engine) as _)
        };
        let mut engine: Box<dyn Engine> = match settings.engine {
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
        let export =
            |export| Exporter::start(export, settings.node, &watcher, engine.take_notes(), false);
        let exporter = settings.export.map(export).transpose()?;
        let mut daemon = Self {
            watcher,
            exporter,
            engine,
            acting_on: BTreeMap::new(),
            tally: Arc::default(),
            _claim: claim,
        };
        daemon.log_interfaces(&ports);
        let id = settings.node.node_ids(&ports.get(0, ports.expires)).0.unwrap_or_default();
        tracing::info!("the node ID is {id}");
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

    /// What has become of its records, if it exports.
    pub fn export_counts(&self) -> Option<Arc<ExportCounts>> {
        self.exporter.as_ref().map(Exporter::counts)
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
        let now: BTreeMap<_, _> = named
            .map(|entry| {
                (
                    text::printable(&entry.link.name),
                    (entry.port.ids.interface, entry.port.kernel_fills),
                )
            })
            .collect();
        for name in self.acting_on.keys().filter(|name| !now.contains_key(*name)) {
            tracing::info!("{name} is gone");
        }
        for (name, &(id, kernel_fills)) in
            now.iter().filter(|(name, state)| self.acting_on.get(*name) != Some(state))
        {
            let beside = if kernel_fills { ", beside the kernel's IOAM" } else { "" };
            tracing::info!(
                "acting on packets received on {name} (ID {}){beside}",
                id.unwrap_or(u16::MAX)
            );
        }
        self.acting_on = now;
    }
}
