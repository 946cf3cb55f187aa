//! One file for each command.

pub mod counters;
pub mod demo;
pub mod monitor;
pub mod reflect;
pub mod trace;
pub mod transit;

use std::io::{self, Write};

use anyhow::{Context, Result};

/// Writes to standard output, and returns whether anybody is still reading it.
pub fn print(text: &str) -> Result<bool> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(text.as_bytes()).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).context("cannot write to standard output"),
    }
}
