//! Diagnostics, on standard error.

use std::fmt::Arguments;
use std::io::Write;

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
