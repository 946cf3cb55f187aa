//! What a daemon tells its operator about the counters.

use std::collections::HashSet;
use std::ffi::OsString;

use crate::{Ber, Missing, Reading, text};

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
                    let value = |ber: &Result<Ber, _>| ber.as_ref().ok().map(|ber| ber.value);
                    tracing::warn!(
                        event = "raise",
                        interface = name(),
                        ber = value(&reading.delivered),
                        pre_fec_ber = value(&reading.pre_fec),
                        "{}: alarm raised, {kind} {}",
                        name(),
                        ber.as_ref()
                            .map_or_else(ToString::to_string, |ber| format!("{:.1e}", ber.value))
                    );
                }
                (true, false) => {
                    tracing::info!(event = "clear", interface = name(), "{}: alarm cleared", name())
                }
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
