//! What a daemon tells its operator about the counters.

use std::collections::HashSet;
use std::ffi::OsString;

use crate::{Missing, Reading, text};

/// Logs each alarm and each unreadable source once, when it begins.
#[derive(Debug, Default)]
pub struct EventLog {
    alarms: HashSet<OsString>,
    unreadable: HashSet<OsString>,
}

impl EventLog {
    /// Logs what has changed since the last call.
    pub fn update(&mut self, readings: &[Reading]) {
        let old = std::mem::take(self);
        for reading in readings.iter().filter(|reading| reading.wanted && reading.port.is_none()) {
            let name = || text::printable(&reading.interface);
            match (old.alarms.contains(&reading.interface), reading.anomalous()) {
                (false, true) => {
                    let (kind, ber) = if reading.delivered_alarm {
                        ("BER", &reading.delivered)
                    } else {
                        ("pre-FEC BER", &reading.pre_fec)
                    };
                    let value = ber
                        .as_ref()
                        .map_or_else(ToString::to_string, |ber| format!("{:.1e}", ber.value));
                    tracing::warn!("{}: alarm raised, {kind} {value}", name());
                }
                (true, false) => tracing::info!("{}: alarm cleared", name()),
                _ => {}
            }
            if reading.anomalous() {
                self.alarms.insert(reading.interface.clone());
            }
            if let Err(Missing::Unreadable(why)) = &reading.delivered {
                if !old.unreadable.contains(&reading.interface) {
                    tracing::warn!("{}: {why}", name());
                }
                self.unreadable.insert(reading.interface.clone());
            }
        }
    }
}
