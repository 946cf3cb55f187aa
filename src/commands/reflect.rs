//! `bertrace reflect`.

use std::process::ExitCode;

use anyhow::Result;
use bertrace_probe::Server;
use bertrace_transit::Watcher;

use crate::args::ReflectArgs;
use crate::logging;
use crate::shutdown::Shutdown;

pub fn run(args: &ReflectArgs) -> Result<ExitCode> {
    logging::for_daemon();
    let shutdown = Shutdown::listen()?;
    let server = Server::bind(&args.listen, args.node.settings())?;
    let watcher = Watcher::start(args.counters.settings(&[])?)?;
    let addresses: Vec<_> = server.addresses().iter().map(ToString::to_string).collect();
    tracing::info!("listening on {}", addresses.join(" and "));
    server.run(&watcher, &shutdown.flag)?;
    Ok(ExitCode::SUCCESS)
}
