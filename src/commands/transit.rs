//! `bertrace transit`.

use std::process::ExitCode;

use anyhow::Result;
use bertrace_transit::{Daemon, EngineChoice, Settings, TcHook};

use crate::args::{Engine, Hook, TransitArgs};
use crate::shutdown::Shutdown;
use crate::{logging, metrics};

pub fn run(args: &TransitArgs) -> Result<ExitCode> {
    logging::for_daemon();
    // From here on a signal waits until there is something to remove.
    let shutdown = Shutdown::listen()?;
    let mut settings = Settings::default();
    (settings.node, settings.counters) =
        (args.node.settings(), args.counters.settings(&args.interfaces)?);
    (settings.node.port, settings.export) = (args.port, args.export.settings()?);
    settings.allow.clone_from(&args.allow);
    settings.engine = match args.engine {
        Engine::Auto => EngineChoice::Auto,
        Engine::Ebpf => EngineChoice::Ebpf,
        Engine::Userspace => EngineChoice::Userspace,
    };
    settings.tc_hook = match args.tc_hook {
        Hook::Auto => TcHook::Auto,
        Hook::Tcx => TcHook::Tcx,
        Hook::Clsact => TcHook::Clsact,
    };
    let daemon = Daemon::start(&settings)?;
    let (tally, readings) = (daemon.tally(), daemon.watcher().readings());
    let exported = daemon.export_counts();
    let scraped = exported.clone();
    metrics::serve(args.metrics.metrics, metrics::TRANSIT_PORT, move |page| {
        metrics::daemons::transit(page, &tally());
        metrics::daemons::exporter(page, scraped.as_deref());
        metrics::daemons::interfaces(page, &readings());
    })?;
    let tally = daemon.run(&shutdown.channel)?;
    tracing::info!("stopped: {tally}");
    exported.inspect(|counts| tracing::info!("exported: {counts}"));
    Ok(ExitCode::SUCCESS)
}
