//! Diagnostics, on standard error.

use std::fmt::Arguments;
use std::io::Write;

use bertrace_counters::text::printable;
use tracing::Level;

/// Like `eprintln!`, but a terminal that is gone is no reason to panic.
macro_rules! tell {
    ($($text:tt)*) => {
        $crate::logging::write(format_args!("{}\n", format_args!($($text)*)))
    };
}
pub(crate) use tell;

/// The same for part of a line.
pub fn write(text: Arguments) {
    let _ = std::io::stderr().write_fmt(text);
}

/// An error with its causes. Messages quote files and names, so they pass through the same filter
/// as all such text.
pub fn describe(error: &anyhow::Error) -> String {
    format!("{error:#}").lines().map(printable).collect::<Vec<_>>().join("\n")
}

/// For a daemon: every event, with its time.
pub fn for_daemon() {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .with_max_level(Level::INFO)
        .init();
}

/// For a command that prints a result: only what the user must know, with no time.
pub fn for_command(level: Level) {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .without_time()
        .with_max_level(level)
        .init();
}
