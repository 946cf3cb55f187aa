//! What the replies have said about each hop of one path.

use bertrace_wire::ioam::{BerField, NodeData};
use bertrace_wire::lists::Entries;
use bertrace_wire::{ErrorsValue, ErrorsWord};

use super::corruption::Rises;
use super::vote::Vote;
use crate::report::{Ber, BerKind, Hop, HopSource, Loss, Spread};

/// The least, sum and greatest of some nanoseconds.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Times {
    count: u64,
    min: i64,
    sum: i128,
    max: i64,
}

impl Times {
    pub fn add(&mut self, nanos: i64) {
        let (min, max) = if self.count == 0 {
            (nanos, nanos)
        } else {
            (self.min.min(nanos), self.max.max(nanos))
        };
        *self = Self { count: self.count + 1, min, sum: self.sum + i128::from(nanos), max };
    }

    pub fn milliseconds(&self) -> Option<Spread> {
        let mean = self.sum.checked_div(self.count.into())?;
        Some(Spread {
            min: self.min as f64 / 1e6,
            mean: mean as f64 / 1e6,
            max: self.max as f64 / 1e6,
        })
    }
}

/// Loss between two points, from their counts of one test's packets.
#[derive(Debug, Clone, Copy, Default)]
struct LossMeter {
    last: Option<[u64; 2]>,
    total: Loss,
}

impl LossMeter {
    /// `from_start` says that both points have counted every packet since the test began.
    fn add(&mut self, counts: [u64; 2], from_start: bool) {
        let last = self.last.replace(counts).or(from_start.then_some([0, 0]));
        let growth = last
            .and_then(|last| counts[0].checked_sub(last[0]).zip(counts[1].checked_sub(last[1])));
        // A count that did not grow belongs to a node that restarted, or forgot the test.
        if let Some((sent @ 1.., arrived @ 1..)) = growth.filter(|(sent, arrived)| arrived <= sent)
        {
            self.total = Loss {
                sent: self.total.sent.saturating_add(sent),
                lost: self.total.lost.saturating_add(sent - arrived),
            };
        }
    }

    fn loss(&self) -> Option<Loss> {
        (self.total.sent > 0).then_some(self.total)
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct HopEvidence {
    /// The latest of each value.
    latest: Hop,
    /// The latest delivered and pre-FEC BER that came with the A bit.
    alarming: [Option<Ber>; 2],
    /// The node's ID and its interfaces'. Nothing protects a trace, so the majority decides.
    ids: Vote<(Option<u32>, Option<u16>, Option<u16>)>,
    ioam_ber: Option<BerField>,
    had_room: bool,
    /// Whether any reply, intact or not, had the node's word.
    pub has_written: bool,
    /// How many replies had the A bit set.
    pub alarms: u64,
    delay: Times,
    residence: Times,
    link_loss: LossMeter,
    node_loss: LossMeter,
    pub rises: Rises,
}

impl HopEvidence {
    /// Adds what one reply says: this hop's entries, the previous hop's, and this hop's trace entry.
    pub fn add(
        &mut self,
        own: &Entries,
        previous: &Entries,
        traced: Option<(&NodeData, u8)>,
        from_start: bool,
    ) {
        let field = traced.and_then(|(entry, ber_bit)| self.add_trace_entry(entry, ber_bit));
        // A checksum covers the TLV and nothing covers the trace, so the TLV is believed first.
        let anomalous =
            own.errors.map(|word| word.anomalous).or(field.map(|field| field.anomalous));
        self.had_room |= own.has_room;
        self.alarms += u64::from(anomalous == Some(true));
        if let Some(word) = own.errors {
            self.add_word(word, HopSource::Tlv);
        }
        self.add_utilisation(own.utilisation[0].or(previous.utilisation[1]));
        if let Some([arrived, left]) = own.times {
            self.residence.add(left.nanos_since(arrived));
            if let Some([_, sent]) = previous.times {
                self.delay.add(arrived.nanos_since(sent));
            }
        }
        if let Some(counts) = own.counts {
            self.node_loss.add(counts, from_start);
            if let Some([_, sent]) = previous.counts {
                self.link_loss.add([sent, counts[0]], from_start);
            }
        }
    }

    fn add_trace_entry(&mut self, entry: &NodeData, ber_bit: u8) -> Option<BerField> {
        self.ids.add((entry.node_id, entry.ingress_id, entry.egress_id));
        if self.latest.source == HopSource::None {
            self.latest.source = HopSource::Ioam;
        }
        let field = entry.unassigned_word(ber_bit).and_then(BerField::decode);
        self.ioam_ber = field.or(self.ioam_ber);
        field
    }

    pub fn add_word(&mut self, word: ErrorsWord, source: HopSource) {
        self.latest.source = source;
        match word.value {
            ErrorsValue::Ber { kind, rate, bound } => {
                let (kind, latest, alarming) = match kind {
                    bertrace_wire::BerKind::Crc => (BerKind::Crc, &mut self.latest.ber, 0),
                    bertrace_wire::BerKind::PostFec => (BerKind::PostFec, &mut self.latest.ber, 0),
                    bertrace_wire::BerKind::PreFec => {
                        (BerKind::PreFec, &mut self.latest.pre_fec_ber, 1)
                    }
                };
                *latest = Some(Ber { kind, value: rate, bound });
                if word.anomalous {
                    self.alarming[alarming] = *latest;
                }
            }
            ErrorsValue::CrcDrops(drops) => self.latest.crc_drops = Some(drops),
            _ => {}
        }
    }

    pub fn add_utilisation(&mut self, parts_per_million: Option<u32>) {
        let share =
            parts_per_million.filter(|&ppm| ppm <= 1_000_000).map(|ppm| f64::from(ppm) / 1e6);
        self.latest.utilisation = share.or(self.latest.utilisation);
    }

    /// The row for this hop. One that is `anomalous` shows the values that made it so.
    pub fn hop(&self, hop: usize, anomalous: bool) -> Hop {
        let alarming = self.alarming.map(|ber| ber.filter(|_| anomalous));
        // The field says nothing of the bits behind it, so a zero bounds the rate by one step.
        let coarse =
            self.ioam_ber.filter(|_| self.latest.source == HopSource::Ioam).map(|field| Ber {
                kind: BerKind::Crc,
                value: field.rate().max(BerField::UNIT),
                bound: field.units == 0,
            });
        let source = match self.latest.source {
            HopSource::None if self.has_written => HopSource::Damaged,
            HopSource::None if !self.had_room => HopSource::NoRoom,
            source => source,
        };
        let (node_id, ingress_id, egress_id) = self.ids.winner().unwrap_or_default();
        Hop {
            hop,
            node_id,
            ingress_id,
            egress_id,
            padding: self.rises.figures(),
            source,
            anomalous,
            ber: alarming[0].or(self.latest.ber).or(coarse),
            pre_fec_ber: alarming[1].or(self.latest.pre_fec_ber),
            delay_ms: self.delay.milliseconds(),
            residence_ms: self.residence.milliseconds(),
            loss: self.link_loss.loss(),
            node_loss: self.node_loss.loss(),
            ..self.latest.clone()
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn loss(counts: &[[u64; 2]], from_start: bool) -> Option<(u64, u64)> {
        let mut meter = LossMeter::default();
        counts.iter().for_each(|&counts| meter.add(counts, from_start));
        meter.loss().map(|loss| (loss.sent, loss.lost))
    }

    #[test]
    fn loss_is_the_difference_of_two_counts() {
        assert_eq!(loss(&[[2, 1], [3, 2], [9, 5]], true), Some((9, 4)));
        assert_eq!(loss(&[[50, 1], [51, 2]], false), Some((1, 0)), "a node that joined late");
        assert_eq!(loss(&[[50, 1]], false), None);
    }

    #[test]
    fn a_node_that_restarts_shows_no_false_loss() {
        assert_eq!(loss(&[[1, 1], [2, 2], [3, 1], [4, 2]], true), Some((3, 0)));
        assert_eq!(loss(&[[1, 1], [2, 2], [1, 3], [2, 4]], true), Some((3, 0)));
    }
}
