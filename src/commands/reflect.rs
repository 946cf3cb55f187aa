//! `bertrace reflect`.

use std::process::ExitCode;

use anyhow::Result;
use bertrace_probe::Server;
use bertrace_transit::{Exporter, Watcher};

use crate::args::ReflectArgs;
use crate::shutdown::Shutdown;
use crate::{logging, metrics};

pub fn run(args: &ReflectArgs) -> Result<ExitCode> {
    logging::for_daemon();
    let shutdown = Shutdown::listen()?;
    let mut server = Server::bind(&args.listen, args.settings()?)?;
    for (interface, id) in &args.member_id {
        server.set_member_id(interface.clone(), *id);
    }
    let node = args.node.settings();
    let watcher = Watcher::for_namespace(args.counters.settings(&[])?, node.namespace)?;
    let exporter = args
        .export
        .settings()?
        .map(|export| Exporter::for_reflector(export, node, &watcher))
        .transpose()?;
    exporter.iter().for_each(|exporter| server.set_notebook(exporter.notebook()));
    let exported = exporter.as_ref().map(Exporter::counts);
    let (counts, readings) = (server.counts(), watcher.readings());
    metrics::serve(args.metrics.metrics, metrics::REFLECT_PORT, move |page| {
        metrics::daemons::reflector(page, &counts);
        metrics::daemons::exporter(page, exported.as_deref());
        metrics::daemons::interfaces(page, &readings());
    })?;
    let addresses: Vec<_> = server.addresses().iter().map(ToString::to_string).collect();
    tracing::info!("listening on {}", addresses.join(" and "));
    let counts = server.counts();
    server.run(&watcher, &shutdown.flag)?;
    tracing::info!("stopped: {counts}");
    exporter.inspect(|exporter| tracing::info!("exported: {}", exporter.counts()));
    Ok(ExitCode::SUCCESS)
}
