//! bertrace names the link that corrupts bits, and its direction.
// These macros panic once the reader is gone.
#![deny(clippy::print_stderr, clippy::print_stdout)]

mod args;
mod commands;
mod config;
mod decode;
mod history;
mod key;
mod logging;
mod metrics;
mod monitor;
mod names;
mod shutdown;
mod view;

use std::process::ExitCode;

use args::Command;
use logging::tell;

/// The exit code for a wrong call or set-up. clap uses it too.
const USAGE: u8 = 2;

fn main() -> ExitCode {
    let command = args::parse(std::env::args_os().collect());
    let result = match command {
        Command::Trace(args) => commands::trace::run(&args),
        Command::Reflect(args) => commands::reflect::run(&args),
        Command::Transit(args) => commands::transit::run(&args),
        Command::Monitor(args) => commands::monitor::run(&args),
        Command::Collect(args) => commands::collect::run(&args),
        Command::Decode(args) => commands::decode::run(&args),
        Command::Counters(args) => commands::counters::run(&args),
        Command::Demo(args) => commands::demo::run(&args),
    };
    result.unwrap_or_else(|error| {
        tell!("bertrace: {}", logging::describe(&error));
        ExitCode::from(USAGE)
    })
}
