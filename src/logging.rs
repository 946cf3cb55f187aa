//! Diagnostics, on standard error.

use std::fmt::Arguments;
use std::io::Write;
use std::sync::OnceLock;

use bertrace_counters::text::printable;
use tracing::Level;
use tracing_subscriber::fmt::format::debug_fn;

use crate::args::LogFormat;

/// Set once the process logs as a daemon.
static FORMAT: OnceLock<LogFormat> = OnceLock::new();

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

/// Tells the user in the log if there is one, and else directly.
pub fn warn(text: &str) {
    match FORMAT.get() {
        Some(_) => tracing::warn!("{text}"),
        None => tell!("bertrace: warning: {text}"),
    }
}

/// Tells of the error that ends the process.
pub fn last_words(error: &anyhow::Error) {
    match FORMAT.get() {
        Some(LogFormat::Json) => tracing::error!("{}", describe(error)),
        _ => tell!("bertrace: {}", describe(error)),
    }
}

/// For a daemon: every event, with its time. JSON has an event's fields beside its message.
pub fn for_daemon(format: LogFormat) {
    let log = tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .with_max_level(Level::INFO);
    let message = debug_fn(|line, field, value| match field.name() {
        "message" => line.write_str(&printable(format!("{value:?}"))),
        _ => Ok(()),
    });
    match FORMAT.get_or_init(|| format) {
        LogFormat::Json => log.json().flatten_event(true).init(),
        // The journal has the time already.
        LogFormat::Text if is_journal() => log.fmt_fields(message).without_time().init(),
        LogFormat::Text => log.fmt_fields(message).init(),
    }
}

fn is_journal() -> bool {
    let stream = nix::sys::stat::fstat(std::io::stderr())
        .map(|file| format!("{}:{}", file.st_dev, file.st_ino));
    stream.is_ok_and(|stream| std::env::var("JOURNAL_STREAM") == Ok(stream))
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
