//! One file for each command.

pub mod check;
pub mod collect;
pub mod counters;
pub mod decode;
pub mod demo;
pub mod manual;
pub mod monitor;
pub mod reflect;
pub mod status;
pub mod trace;
pub mod transit;

use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::{Context, Result};
use bertrace_probe::report::Verdict;

pub fn exit_code(verdict: Verdict) -> ExitCode {
    ExitCode::from(match verdict {
        Verdict::Clean => 0,
        Verdict::BadLink => 1,
        Verdict::Unreachable => 3,
        _ => 4,
    })
}

/// Writes to standard output, and returns whether anybody is still reading it.
pub fn print(text: &str) -> Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).context("cannot write to standard output"),
    }
}
