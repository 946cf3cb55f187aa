//! The `bertrace` program. It is a library only so that the fuzz targets can reach its parsers, and
//! has no interface for others.
// These macros panic once the reader is gone.
#![deny(clippy::print_stderr, clippy::print_stdout)]

mod args;
mod check;
mod commands;
mod config;
mod decode;
mod history;
mod key;
mod logging;
mod metrics;
mod monitor;
mod names;
#[doc(hidden)]
pub mod parsers;
mod privileges;
mod service;
mod shutdown;
mod view;

use std::process::ExitCode;

use args::Command;
use config::Call;

/// The exit code for a wrong call or set-up. clap uses it too.
const USAGE: u8 = 2;

/// Runs the command line.
#[doc(hidden)]
pub fn main() -> ExitCode {
    let result = Call::new(std::env::args_os().collect())
        .and_then(|call| run(&call).map_err(|error| call.explain(error)));
    result.unwrap_or_else(|error| {
        if let Some(error) = error.downcast_ref::<clap::Error>() {
            error.exit();
        }
        logging::last_words(&error);
        ExitCode::from(USAGE)
    })
}

fn run(call: &Call) -> anyhow::Result<ExitCode> {
    match &call.command {
        Command::Trace(args) => commands::trace::run(args, &call.config),
        Command::Reflect(args) => commands::reflect::run(args, call),
        Command::Transit(args) => commands::transit::run(args, call),
        Command::Monitor(args) => commands::monitor::run(args, call),
        Command::Collect(args) => commands::collect::run(args, call),
        Command::Decode(args) => commands::decode::run(args, &call.config),
        Command::Counters(args) => commands::counters::run(args, &call.config),
        Command::Status(args) => commands::status::run(args),
        Command::Check(args) => commands::check::run(args, call),
        Command::Demo(args) => commands::demo::run(args),
        Command::Completions { shell } => commands::manual::completions(*shell),
        Command::ManPages { dir } => commands::manual::man_pages(dir),
    }
}
