//! Adds up the wrong padding bits of each direction, by computation interval, and raises alarms.

use std::collections::{BTreeMap, VecDeque};

use bertrace_wire::padding::{self, Damage};
use bertrace_wire::tlv;

use super::corruption::Memory;
use super::ledger::Sent;
use super::reply::Received;
use super::settings::{ResidualSettings, SenderSettings};
use crate::report::{Alarm, BitErrors, Direction, Interval, Residual};

/// How many intervals, and how many alarms, are kept.
const HISTORY: usize = 1000;

/// The padding of one probe in one direction.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Sample {
    pub bits: u64,
    pub wrong: u32,
    burst: Option<u32>,
    /// Whether a UDP checksum would have kept damage from arriving.
    is_shielded: bool,
}

impl Sample {
    /// Both directions; `None` unless the reflector has counted and restored the padding.
    pub fn of(reply: &Received, probe: &Sent, settings: &SenderSettings) -> Option<[Self; 2]> {
        let (types, pattern) = (&settings.code_points, &settings.residual.pattern);
        let number = |kind| Some(u32::from_be_bytes(reply.value(kind)?.try_into().ok()?));
        let padding = reply
            .value(tlv::EXTRA_PADDING)
            .filter(|padding| !padding.is_empty() && padding.len() == probe.padding.into())?;
        let bits = 8 * padding.len() as u64;
        // Against a damaged pattern, neither count would mean anything.
        let wrong = number(types.ber_count).filter(|&wrong| {
            u64::from(wrong) <= bits && reply.value(types.ber_pattern) == Some(pattern)
        })?;
        let burst =
            number(types.ber_burst).filter(|&burst| burst <= wrong && (burst > 0 || wrong == 0));
        let Damage { bits: wrong_back, burst: burst_back } = padding::compare(padding, pattern);
        Some([
            Self { bits, wrong, burst, is_shielded: !probe.zero_checksum },
            Self {
                bits,
                wrong: wrong_back,
                burst: Some(burst_back),
                is_shielded: !reply.datagram.zero_checksum,
            },
        ])
    }
}

#[derive(Debug, Clone, Copy, Default)]
struct Tally {
    counts: BitErrors,
    /// The errored probes whose burst is known, and the sum of those.
    bursts: (u64, u64),
    could_see_damage: bool,
}

impl Tally {
    fn add(&mut self, sample: Sample) {
        let counts = &mut self.counts;
        counts.packets += 1;
        counts.errored_packets += u64::from(sample.wrong > 0);
        counts.bits += sample.bits;
        counts.bit_errors += u64::from(sample.wrong);
        self.could_see_damage |= !sample.is_shielded;
        if self.could_see_damage || sample.wrong > 0 {
            counts.max_burst = counts.max_burst.max(sample.burst);
        }
        if let Some(burst @ 1..) = sample.burst {
            self.bursts = (self.bursts.0 + 1, self.bursts.1 + u64::from(burst));
        }
    }

    fn absorb(&mut self, other: &Self) {
        let (own, theirs) = (&mut self.counts, &other.counts);
        own.packets += theirs.packets;
        own.errored_packets += theirs.errored_packets;
        own.bits += theirs.bits;
        own.bit_errors += theirs.bit_errors;
        (own.max_burst, own.alarm) =
            (own.max_burst.max(theirs.max_burst), own.alarm || theirs.alarm);
        self.bursts = (self.bursts.0 + other.bursts.0, self.bursts.1 + other.bursts.1);
        self.could_see_damage |= other.could_see_damage;
    }

    fn figures(&self) -> BitErrors {
        BitErrors {
            ber: self
                .could_see_damage
                .then(|| self.counts.bit_errors as f64 / self.counts.bits as f64),
            mean_burst: (self.bursts.0 > 0).then(|| self.bursts.1 as f64 / self.bursts.0 as f64),
            ..self.counts
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct Meter {
    totals: [Tally; 2],
    /// The interval that replies are counted for.
    open: Option<(u64, [Tally; 2])>,
    intervals: VecDeque<(u64, [Tally; 2])>,
    alarms: VecDeque<Alarm>,
    /// How many of the newest alarms have not been taken yet.
    fresh: usize,
    is_raised: [bool; 2],
    memory: [Memory; 2],
}

impl Meter {
    /// Adds the reply to the counted probe with this `ordinal`.
    pub fn add(&mut self, ordinal: u64, samples: [Sample; 2], settings: &ResidualSettings) {
        let number = ordinal.saturating_sub(1) / u64::from(settings.interval);
        if self.open.is_some_and(|(open, _)| open < number) {
            self.close(settings);
        }
        let (_, open) = self.open.get_or_insert((number, Default::default()));
        for tallies in [open, &mut self.totals] {
            tallies.iter_mut().zip(samples).for_each(|(tally, sample)| tally.add(sample));
        }
    }

    pub fn has_samples(&self) -> bool {
        self.totals[0].counts.packets > 0
    }

    /// Ends the open interval.
    fn close(&mut self, settings: &ResidualSettings) {
        let Some((interval, mut tallies)) = self.open.take() else { return };
        for (direction, Tally { counts, .. }) in Direction::BOTH.into_iter().zip(&mut tallies) {
            let side = direction as usize;
            let bits_per_million = 1e6 * counts.bit_errors as f64 / counts.bits as f64;
            let packets_per_million = 1e6 * counts.errored_packets as f64 / counts.packets as f64;
            let raised = bits_per_million > settings.bit_thresholds[side]
                || packets_per_million > settings.packet_thresholds[side];
            counts.alarm = raised;
            self.totals[side].counts.alarm |= raised;
            if std::mem::replace(&mut self.is_raised[side], raised) != raised {
                keep(
                    &mut self.alarms,
                    Alarm { interval, direction, raised, bits_per_million, packets_per_million },
                );
                self.fresh = (self.fresh + 1).min(HISTORY);
            }
        }
        keep(&mut self.intervals, (interval, tallies));
    }

    /// The oldest alarm that has not been taken yet.
    pub fn take_alarm(&mut self) -> Option<Alarm> {
        let alarm = *self.alarms.get(self.alarms.len() - self.fresh)?;
        self.fresh -= 1;
        Some(alarm)
    }

    /// Forgets the intervals, and an alarm that no wrong bit has followed for long. The totals go on.
    pub fn start_round(&mut self, settings: &ResidualSettings) {
        self.close(settings);
        (self.intervals, self.alarms, self.fresh) = Default::default();
        for (total, memory) in self.totals.iter_mut().zip(&mut self.memory) {
            total.counts.alarm &= !memory.lapses(total.counts.bit_errors);
        }
    }
}

/// The figures of a test's flows together, as if their open intervals ended now. Each flow has
/// been held against the thresholds by itself, so that healthy paths do not dilute a bad one.
pub(super) fn report<'a>(
    meters: impl Iterator<Item = &'a Meter>,
    settings: &ResidualSettings,
) -> Residual {
    let (mut totals, mut intervals, mut alarms) =
        (<[Tally; 2]>::default(), BTreeMap::<_, [Tally; 2]>::new(), Vec::new());
    let absorb = |own: &mut [Tally; 2], other: &[Tally; 2]| {
        own.iter_mut().zip(other).for_each(|(own, other)| own.absorb(other))
    };
    for mut meter in meters.cloned() {
        meter.close(settings);
        absorb(&mut totals, &meter.totals);
        meter
            .intervals
            .iter()
            .for_each(|(number, tallies)| absorb(intervals.entry(*number).or_default(), tallies));
        alarms.extend(meter.alarms);
    }
    alarms.sort_by_key(|alarm| alarm.interval);
    let interval = |(interval, [forward, reverse]): (u64, [Tally; 2])| Interval {
        interval,
        forward: forward.figures(),
        reverse: reverse.figures(),
    };
    Residual {
        forward: totals[0].figures(),
        reverse: totals[1].figures(),
        intervals: intervals.into_iter().map(interval).collect(),
        alarms: alarms.split_off(alarms.len().saturating_sub(HISTORY)),
    }
}

fn keep<T>(history: &mut VecDeque<T>, item: T) {
    if history.len() == HISTORY {
        history.pop_front();
    }
    history.push_back(item);
}
