//! `bertrace status`.

use std::process::ExitCode;

use anyhow::{Context, Result};
use bertrace_counters::text::printable;
use serde_json::{Value, json};

use crate::args::StatusArgs;
use crate::logging::tell;
use crate::privileges;
use crate::service::socket::{self, Name};

const MAX_DAEMONS: usize = 64;
const ALARM: u8 = 1;
const NO_ANSWER: u8 = 3;

pub fn run(args: &StatusArgs) -> Result<ExitCode> {
    privileges::keep(&[], &[]);
    let found = socket::find().context("cannot list the sockets")?;
    let wanted = found.into_iter().filter(|(role, _)| args.role.is_none_or(|only| only == *role));
    let (daemons, texts): (Vec<_>, Vec<_>) = wanted.take(MAX_DAEMONS).map(ask).unzip();
    if daemons.is_empty() {
        let name = args.role.map_or("daemon", |role| role.name());
        tell!("bertrace: no bertrace {name} is running in this network namespace");
    }
    let code = if daemons.is_empty() || daemons.iter().any(|daemon| daemon["answers"] != true) {
        NO_ANSWER
    } else if daemons.iter().any(|daemon| !daemon["alarms"][0].is_null()) {
        ALARM
    } else {
        0
    };
    super::print(&if args.json {
        format!("{:#}\n", json!({"schema": 1, "daemons": daemons}))
    } else {
        texts.join("\n")
    })?;
    Ok(ExitCode::from(code))
}

/// Anybody can open such a socket, so the kernel says whose it is, and the answer stays text.
fn ask(name @ (role, pid): Name) -> (Value, String) {
    let (role, answer) = (role.name(), socket::ask(name).ok());
    let Some((holder, mut answer)) = answer.filter(|(_, answer)| answer["status"].is_object())
    else {
        let text = format!(
            "bertrace {role}, process {pid}\n  It does not answer; it may be stopped or hang.\n"
        );
        return (json!({"role": role, "pid": pid, "answers": false}), text);
    };
    let (pid, user) = (holder.pid(), holder.uid());
    let lines = answer["text"].as_str().unwrap_or_default().lines();
    let text: String =
        lines.map(|line| format!("  {}", printable(line)).trim_end().to_owned() + "\n").collect();
    let mut status = answer["status"].take();
    (status["pid"], status["uid"], status["answers"]) = (json!(pid), json!(user), json!(true));
    (status, format!("bertrace {role}, process {pid} of user {user}\n{text}"))
}
