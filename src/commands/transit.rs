//! `bertrace transit`.

use std::process::ExitCode;

use anyhow::{Result, bail};
use bertrace_transit::{Daemon, EngineChoice, Settings};

use crate::args::{Command, Role, TransitArgs};
use crate::config::Call;
use crate::metrics::{self, Endpoint};
use crate::privileges::Capability::{CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW, CAP_SYS_ADMIN};
use crate::privileges::{self, Capability};
use crate::service::{LATENCY, Service, Status};

pub fn run(args: &TransitArgs, call: &Call) -> Result<ExitCode> {
    let mut service = Service::start(Role::Transit, &args.daemon, call)?;
    let settings = settings(call)?;
    let endpoint = Endpoint::bind(args.daemon.metrics, metrics::TRANSIT_PORT)?;
    let mut daemon =
        Daemon::start(&settings, |engine| privileges::keep(needs(engine), &call.files()))?;

    let (state, readings) = (daemon.state(), daemon.watcher().readings());
    endpoint.serve(move |page| {
        let state = state();
        metrics::daemons::transit(page, &state.tally);
        metrics::daemons::exporter(page, state.exported.as_deref());
        metrics::daemons::interfaces(page, &readings());
    })?;
    let (state, readings) = (daemon.state(), daemon.watcher().readings());
    let describe = move |status: &mut Status| {
        let state = state();
        status.add("engine", "Engine", state.engine);
        status.add("node_id", "Node ID", state.node_id);
        status.add_counts("packets", "Packets", state.tally.outcomes());
        state
            .exported
            .inspect(|counts| status.add_counts("exported", "Exported", counts.outcomes()));
        status.add_readings(readings());
    };
    let (reloads, state) = (service.ready(call, describe, self::settings), daemon.state());
    tracing::info!("the node ID is {}", state().node_id.unwrap_or_default());
    tracing::info!("running on the {} engine", state().engine);

    while !service.is_stopped() {
        if daemon.step(LATENCY)? {
            service.beat();
        }
        if let Ok(reload) = reloads.try_recv() {
            service.reload(reload, |settings| Ok(daemon.reload(&settings)?));
        }
    }
    tracing::info!("stopped: {}", daemon.finish()?);
    state().exported.inspect(|counts| tracing::info!("exported: {counts}"));
    Ok(ExitCode::SUCCESS)
}

fn settings(call: &Call) -> Result<Settings> {
    let Command::Transit(args) = &call.command else { bail!("the call is not of transit") };
    args.need_interfaces()?;
    let mut settings = args.settings(&call.config)?;
    settings.export = args.export.settings()?;
    Ok(settings)
}

/// What an engine needs once it runs.
fn needs(engine: EngineChoice) -> &'static [Capability] {
    match engine {
        EngineChoice::Ebpf if privileges::kernel_version() >= Some((5, 19)) => &[CAP_NET_ADMIN],
        // An older kernel can demand the right to load programs for every use of a map.
        EngineChoice::Ebpf if privileges::has(CAP_BPF) => &[CAP_NET_ADMIN, CAP_BPF],
        EngineChoice::Ebpf => &[CAP_NET_ADMIN, CAP_SYS_ADMIN],
        _ => &[CAP_NET_ADMIN, CAP_NET_RAW],
    }
}
