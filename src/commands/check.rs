//! `bertrace check`.

use std::process::ExitCode;

use anyhow::Result;
use serde_json::json;

use crate::args::CheckArgs;
use crate::check::{self, Finding, Level};
use crate::config::Call;
use crate::view::table::{WIDTH, wrap};

/// Where a finding's text starts.
const INDENT: usize = 9;

pub fn run(args: &CheckArgs, call: &Call) -> Result<ExitCode> {
    let findings = check::all(args, call);
    let count = |level| findings.iter().filter(|finding| finding.level == level).count();
    let [problems, warnings] = [Level::Problem, Level::Warning].map(count);
    super::print(&if args.json {
        format!(
            "{:#}\n",
            json!({"schema": 1, "problems": problems, "warnings": warnings, "findings": findings})
        )
    } else {
        let list: String = findings.iter().map(render).collect();
        format!("{list}\nProblems: {problems}. Warnings: {warnings}.\n")
    })?;
    Ok(if problems == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

fn render(Finding { level, topic, text, remedy }: &Finding) -> String {
    let mut lines = wrap(&format!("{topic}: {text}"), INDENT, WIDTH);
    let label = ["ok", "warning", "PROBLEM"][*level as usize];
    lines[0].replace_range(..label.len(), label);
    // A remedy may hold a command, so it stays on one line.
    lines.extend(remedy.iter().map(|remedy| format!("{:INDENT$}  Mend: {remedy}", "")));
    lines.join("\n") + "\n"
}
