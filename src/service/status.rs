//! What a daemon says of itself, as JSON and as text.

use std::time::{Duration, SystemTime};

use bertrace_counters::Reading;
use bertrace_counters::text::{counts, printable};
use serde_json::{Map, Value, json};

use super::Reloads;
use crate::args::Role;
use crate::view;

/// The most alarms, and the most interfaces, that are listed.
const MAX_ROWS: usize = 1024;

#[derive(Debug)]
pub struct Status {
    fields: Value,
    lines: Vec<String>,
    alarms: Vec<(Value, String)>,
    table: String,
}

impl Status {
    pub(super) fn new(role: Role, uptime: Duration, reloads: &Reloads) -> Self {
        let (version, uptime) = (env!("CARGO_PKG_VERSION"), Duration::from_secs(uptime.as_secs()));
        let Reloads { file, done, error, needs_restart } = reloads;
        let fields = json!({
            "role": role.name(), "version": version, "uptime_seconds": uptime.as_secs(), "config": file,
            "reloads": done, "reload_error": error, "needs_restart": needs_restart,
        });
        let mut lines = vec![
            format!("Version {version}, up {}", humantime::format_duration(uptime)),
            format!("Configuration: {}; reloads: {done}", file.as_deref().unwrap_or("flags only")),
        ];
        lines.extend(error.iter().map(|error| format!("The last reload failed: {error}")));
        if !needs_restart.is_empty() {
            lines.push(format!("Waiting for a restart: {}", needs_restart.join(", ")));
        }
        Self { fields, lines, alarms: Vec::new(), table: String::new() }
    }

    pub fn add(&mut self, key: &str, title: &str, value: impl Into<Value>) {
        let value = value.into();
        let word = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let words =
            value.as_array().map(|items| items.iter().map(word).collect::<Vec<_>>().join(", "));
        self.lines.push(format!("{title}: {}", words.unwrap_or_else(|| word(&value))));
        self.fields[key] = value;
    }

    /// The text leaves out what has never happened.
    pub fn add_counts(
        &mut self,
        key: &str,
        title: &str,
        outcomes: impl Iterator<Item = (&'static str, u64)>,
    ) {
        let outcomes: Vec<_> = outcomes.collect();
        let seen = counts(outcomes.iter().copied().filter(|&(_, count)| count > 0));
        self.lines
            .push(format!("{title}: {}", if seen.is_empty() { "none so far" } else { &seen }));
        self.fields[key] = outcomes
            .into_iter()
            .map(|(name, count)| (name.into(), count.into()))
            .collect::<Map<_, _>>()
            .into();
    }

    pub fn add_readings(&mut self, mut readings: Vec<Reading>) {
        readings.sort_by(|a, b| (b.anomalous(), &a.interface).cmp(&(a.anomalous(), &b.interface)));
        for reading in
            readings.iter().filter(|reading| reading.anomalous() && reading.port.is_none())
        {
            let (name, cause) = (
                printable(&reading.interface),
                if reading.delivered_alarm { "ber" } else { "pre-fec-ber" },
            );
            self.alarms
                .push((json!({"cause": cause, "interface": name}), format!("{name} ({cause})")));
        }
        if readings.len() > MAX_ROWS {
            self.add("interfaces_left_out", "Interfaces left out", readings.len() - MAX_ROWS);
            readings.truncate(MAX_ROWS);
        }
        let now = SystemTime::now();
        self.fields["interfaces"] =
            readings.iter().map(|reading| view::counters::json(reading, now)).collect();
        self.table = if readings.is_empty() {
            "There is no current reading: no interface matches, or polling has stopped.\n".into()
        } else {
            view::counters::table(&readings)
        };
    }

    /// Those of a monitor's or a collector's links and targets.
    pub fn add_alarms(&mut self, alarms: impl Iterator<Item = Value>) {
        let described = |alarm: Value| {
            let text = subject(&alarm);
            (alarm, text)
        };
        self.alarms.extend(alarms.take(MAX_ROWS).map(described));
    }

    pub(super) fn finish(mut self) -> Value {
        let (alarms, texts): (Vec<_>, Vec<_>) = self.alarms.into_iter().take(MAX_ROWS).unzip();
        self.lines.extend(texts.is_empty().then(|| "Alarms: none".into()));
        self.lines.extend(texts.iter().map(|text| format!("ALARM: {text}")));
        self.lines.extend((!self.table.is_empty()).then(|| format!("\n{}", self.table.trim_end())));
        self.fields["alarms"] = alarms.into();
        json!({"status": self.fields, "text": self.lines.join("\n")})
    }
}

/// What an alarm is about, and its cause.
fn subject(alarm: &Value) -> String {
    let text = |key: &str| alarm[key].as_str().unwrap_or_default();
    if alarm["link"].is_null() {
        format!("{} ({})", text("target"), text("cause"))
    } else {
        format!("{} -> {} ({})", text("from"), text("to"), text("cause"))
    }
}

/// Logs that an alarm of a link or a target was raised or cleared.
pub fn log_event(event: &Value) {
    let text = |key: &str| event[key].as_str();
    macro_rules! log {
        ($level:ident, $what:literal) => {
            tracing::$level!(
                event = text("event"),
                cause = text("cause"),
                link = text("link"),
                from = text("from"),
                to = text("to"),
                target = text("target"),
                "{}: alarm {}: {}",
                subject(event),
                $what,
                text("reason").unwrap_or_default()
            )
        };
    }
    if event["event"] == "raise" { log!(warn, "raised") } else { log!(info, "cleared") }
}
