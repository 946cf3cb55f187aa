//! Diagnostics, on standard error.

use tracing::Level;

/// For a daemon: every event, with its time.
pub fn for_daemon() {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .with_max_level(Level::INFO)
        .init();
}

/// For a command that prints a result: only what the user must know, with no time.
pub fn for_command(level: Level) {
    tracing_subscriber::fmt()
        .with_writer(std::io::stderr)
        .with_target(false)
        .without_time()
        .with_max_level(level)
        .init();
}
