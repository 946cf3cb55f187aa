//! What a link's receiving port has counted since a proof began.
//!
//! A port's own BER covers a window that can be too short for the proof, and that can hold errors from
//! before a repair, or clean bits from before a fault. So the proof keeps its own count.

use std::time::Duration;

use crate::report::{Ber, BerKind, Hop, HopSource, Missing};

/// A port reports an error this much later at most, with the usual polls and caches. So the other
/// traffic of this long is not credited to it.
const REPORTING_LAG: Duration = Duration::from_secs(5);
/// In that time, a port with an alarm is believed only for this many errors for each packet that was lost.
const ERRORS_PER_LOSS: u64 = 2;

/// By how much a counter has risen. Its readings can come out of order, and it can fall.
#[derive(Debug, Clone, Copy, Default)]
struct Rise {
    /// The lowest reading so far.
    floor: Option<u64>,
    /// The rise from earlier, higher floors.
    earlier: u64,
    total: u64,
}

impl Rise {
    fn add(&mut self, reading: u64) {
        if self.floor.is_none_or(|floor| reading < floor) {
            self.floor = Some(reading);
            self.earlier = self.total;
        }
        let since_floor = reading - self.floor.unwrap_or(reading);
        self.total = self.total.max(self.earlier.saturating_add(since_floor));
    }
}

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct PortWatch {
    /// The errors of the port's last day, from its port record.
    history: Rise,
    /// The frames dropped in its window.
    drops: Rise,
    /// Whether the window has been seen without errors, so that all later ones are new.
    was_clean: bool,
    /// The bits of all its traffic, by its speed and its load.
    traffic_bits: f64,
    /// Those of them whose errors it has had time to report.
    settled_bits: f64,
    first_seen: Option<Duration>,
    last_seen: Duration,
    pub had_alarm: bool,
}

impl PortWatch {
    /// `is_current` says that replies still bring the port's readings, and `lost` how many packets the
    /// load has lost.
    pub fn add(&mut self, hop: &Hop, is_current: bool, lost: u64, now: Duration) {
        let first_seen = *self.first_seen.get_or_insert(now);
        let since_last = now.saturating_sub(self.last_seen.max(first_seen));
        self.last_seen = now;
        self.had_alarm |= hop.anomalous;
        let is_of_device = hop.source == HopSource::Snmp;
        if is_of_device && self.history.floor.is_none() && hop.is_measured() {
            // The sender has watched the port only since the proof began, so all its errors are new.
            self.history.add(0);
        }
        self.count_errors(hop);
        // The port may still be reporting its last errors from before a repair. New ones cost the load packets.
        let may_be_old = self.had_alarm && !is_of_device && now < first_seen + REPORTING_LAG;
        if may_be_old && self.errors() > lost.saturating_mul(ERRORS_PER_LOSS) {
            self.history = Rise::default();
            self.drops = Rise::default();
            self.count_errors(hop);
        }

        let speed_mbps = hop.ingress_port.as_ref().and_then(|port| port.speed_mbps);
        if let Some((ber, speed_mbps)) = reading(hop).zip(speed_mbps).filter(|_| is_current) {
            // FEC checks the line even while that is idle.
            let load = if ber.kind == BerKind::PostFec { Some(1.0) } else { hop.utilisation };
            let bits = load.unwrap_or(0.0) * f64::from(speed_mbps) * 1e6 * since_last.as_secs_f64();
            self.traffic_bits += bits;
            if now > first_seen + REPORTING_LAG {
                self.settled_bits += bits;
            }
        }
    }

    fn count_errors(&mut self, hop: &Hop) {
        if let Some(errors) = hop.ingress_port.as_ref().and_then(|port| port.history?.errors_day) {
            self.history.add(errors);
        }
        let is_clean =
            hop.missing == Some(Missing::Idle) || reading(hop).is_some_and(|ber| ber.bound);
        self.was_clean |= is_clean;
        // The values take turns in the probes, so the count can be older than a clean reading.
        if let Some(drops) = if is_clean { Some(0) } else { hop.crc_drops } {
            self.drops.add(drops);
        }
    }

    /// The errors since the proof began.
    pub fn errors(&self) -> u64 {
        // A window with old errors can gain some as it stretches.
        if self.history.floor.is_some() && !self.was_clean {
            self.history.total
        } else {
            self.history.total.max(self.drops.total)
        }
    }

    /// Whether [`PortWatch::errors`] would have every error of the link into `hop`.
    pub fn counts_all_errors(&self, hop: &Hop) -> bool {
        // Without a history, a new error cannot be told from an old one that is leaving the window.
        !hop.hidden && reading(hop).is_some_and(|ber| ber.bound || self.history.floor.is_some())
    }

    /// The most bits that it may have seen, as far as its load is known.
    pub fn traffic_bits(&self) -> f64 {
        self.traffic_bits
    }

    /// The bits that it vouches for by itself, in a proof of `target`.
    pub fn vouched_bits(&self, hop: &Hop, target: f64) -> u64 {
        let agrees = reading(hop).is_some_and(|ber| ber.value < target);
        if agrees { self.settled_bits as u64 } else { 0 }
    }
}

/// The port's present delivered BER, if it has one that rests on a known number of bits.
pub(super) fn reading(hop: &Hop) -> Option<Ber> {
    let is_stale = hop.ingress_port.as_ref().is_some_and(|port| port.stale);
    hop.latest_ber.or(hop.ber).filter(|_| hop.source != HopSource::Ioam && !is_stale)
}
