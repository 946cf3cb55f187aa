//! Results as text for people, and in formats for programs.

pub mod counters;
pub mod csv;
mod ends;
pub mod html;
pub mod link;
pub mod live;
pub mod progress;
mod rows;
pub mod table;
pub mod text;
pub mod words;

use anyhow::Result;
use bertrace_probe::Report;
use serde::Serialize;

pub fn json(report: &Report) -> Result<String> {
    Ok(serde_json::to_string_pretty(report)? + "\n")
}

/// The word that JSON has for one of a report's kinds.
pub fn name_of(kind: impl Serialize) -> String {
    serde_json::to_value(kind)
        .ok()
        .and_then(|value| value.as_str().map(String::from))
        .unwrap_or_default()
}

/// Whether the user allows colours (<https://no-color.org>).
fn allows_colour() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty()) && has_real_terminal()
}

fn has_real_terminal() -> bool {
    std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}
