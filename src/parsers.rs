//! The program's own parsers, for the fuzz targets. Each returns what a user would be shown.

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::LazyLock;

use crate::args::{self, Command, Target};
use crate::config::Config;
use crate::decode::{Decoder, file, tree};
use crate::logging::describe;
use crate::view::text::{self, Style};

/// As `bertrace decode` reads a capture.
pub fn capture(bytes: &[u8]) -> String {
    static CALL: LazyLock<Option<Command>> =
        LazyLock::new(|| Some(args::parse(["bertrace", "decode"].map(Into::into)).ok()?.0));
    let Some(Command::Decode(args)) = &*CALL else { return String::new() };
    let (Ok(mut decoder), mut shown) = (Decoder::new(args), String::new()) else {
        return String::new();
    };
    let read = file::read(bytes, |frame| {
        shown.extend(decoder.add(frame, true).map(|fields| tree::render(&fields)));
        if decoder.packets < 64 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    shown.extend(decoder.capture.reports().map(|report| report_text(&report)));
    shown + &read.err().map(|error| describe(&error)).unwrap_or_default()
}

/// What is wrong with a configuration. The text is also read as a target.
pub fn configuration(text: &str) -> Option<String> {
    std::hint::black_box(text.parse::<Target>().is_ok());
    Config::parse(Path::new("fuzz.toml"), text).err().map(|error| describe(&error))
}

/// As a report is printed.
pub fn report_text(report: &bertrace_probe::Report) -> String {
    text::render(report, Style::PLAIN)
}
