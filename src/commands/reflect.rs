//! `bertrace reflect`.

use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, bail};
use bertrace_counters::Meter;
use bertrace_counters::text::printable;
use bertrace_probe::{ReflectorSettings, Server, ServerControl};
use bertrace_transit::{ExportCounts, ExportSettings, Exporter, NodeSettings, Watcher};
use nix::net::if_::if_nametoindex;
use parking_lot::Mutex;

use crate::args::{Command, ReflectArgs, Role};
use crate::config::Call;
use crate::key;
use crate::metrics::{self, Endpoint};
use crate::privileges::{self, Capability};
use crate::service::{LATENCY, Service, Status};

struct Settings {
    reflector: ReflectorSettings,
    counters: bertrace_counters::Settings,
    export: Option<ExportSettings>,
}

fn settings(call: &Call) -> Result<Settings> {
    let Command::Reflect(args) = &call.command else { bail!("the call is not of reflect") };
    let (reflector, counters) = (args.settings()?, args.counters.settings(&[], &call.config));
    key::warn_of_exposures(args.key_file());
    for name in reflector.member_ids.keys().filter(|name| if_nametoindex(name.as_str()).is_err()) {
        tracing::warn!("there is no interface {} yet", printable(name));
    }
    Ok(Settings { reflector, counters, export: args.export.settings()? })
}

/// What a reload changes.
struct Parts<'a> {
    control: ServerControl,
    watcher: &'a Watcher,
    exporter: Option<(Exporter, (ExportSettings, NodeSettings))>,
    exported: Arc<Mutex<Option<Arc<ExportCounts>>>>,
}

impl Parts<'_> {
    fn adopt(&mut self, Settings { mut reflector, counters, export }: Settings) -> Result<()> {
        let (meter, node) = (Meter::open(counters)?, reflector.node);
        let wanted = export.map(|export| (export, node));
        if wanted != self.exporter.as_ref().map(|(_, made_of)| *made_of) {
            let exporter = export.map(|export| Exporter::for_reflector(export, node, self.watcher));
            self.exporter = exporter.transpose()?.zip(wanted);
        }
        let exporter = self.exporter.as_ref().map(|(exporter, _)| exporter);
        (reflector.notebook, *self.exported.lock()) =
            (exporter.map(Exporter::notebook), exporter.map(Exporter::counts));
        self.watcher.reconfigure(meter, node.namespace);
        Ok(self.control.reconfigure(reflector)?)
    }
}

pub fn run(args: &ReflectArgs, call: &Call) -> Result<ExitCode> {
    let mut service = Service::start(Role::Reflect, &args.daemon, call)?;
    let first = settings(call)?;
    let server = Server::bind(&args.listen, args.threads, first.reflector.clone())?;
    let endpoint = Endpoint::bind(args.daemon.metrics, metrics::REFLECT_PORT)?;
    privileges::keep(&[Capability::CAP_NET_RAW], &call.files());
    let watcher = &Watcher::for_namespace(first.counters.clone(), first.reflector.node.namespace)?;
    let mut parts =
        Parts { control: server.control(), watcher, exporter: None, exported: Arc::default() };
    parts.adopt(first)?;

    let sources = || (server.control(), Arc::clone(&parts.exported), watcher.readings());
    let (control, exported, readings) = sources();
    endpoint.serve(move |page| {
        metrics::daemons::reflector(page, control.counts());
        metrics::daemons::exporter(page, exported.lock().as_deref());
        metrics::daemons::interfaces(page, &readings());
    })?;
    let addresses: Vec<_> = server.addresses().iter().map(ToString::to_string).collect();
    let (listening, (control, exported, readings)) = (addresses.join(" and "), sources());
    let describe = move |status: &mut Status| {
        status.add("listen", "Listening on", addresses.clone());
        status.add("sessions", "Tests with counts", control.counts().sessions());
        status.add_counts("packets", "Packets", control.counts().outcomes());
        exported
            .lock()
            .iter()
            .for_each(|counts| status.add_counts("exported", "Exported", counts.outcomes()));
        status.add_readings(readings());
    };
    let (reloads, stop) =
        (service.ready(call, describe, settings), Arc::clone(&service.shutdown.flag));
    tracing::info!("listening on {listening}");

    std::thread::scope(|scope| {
        let answering = scope.spawn(|| server.run(watcher, &stop));
        while !service.shutdown.interrupts(LATENCY) && !answering.is_finished() {
            if parts.control.is_working() {
                service.beat();
            }
            if let Ok(reload) = reloads.try_recv() {
                service.reload(reload, |settings| parts.adopt(settings));
            }
        }
        answering.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;
    tracing::info!("stopped: {}", parts.control.counts());
    parts.exporter.inspect(|(exporter, _)| tracing::info!("exported: {}", exporter.counts()));
    Ok(ExitCode::SUCCESS)
}
