//! What the replies have said about one hop of one path.

use std::net::IpAddr;

use bertrace_wire::ioam::BerField;
use bertrace_wire::lists::Identity;
use bertrace_wire::{ErrorsValue, ErrorsWord};

use super::Seen;
use super::corruption::{Memory, Rises};
use super::meters::{LossMeter, Times};
use super::vote::Vote;
use crate::report::{Ber, BerKind, Hop, HopSource, SpanLoss};

/// An alarm is believed once this many replies in a row have it, since any one can be damaged.
const ALARMS_NEEDED: u32 = 2;
/// Nothing at all protects a trace.
const TRACED_ALARMS_NEEDED: u32 = 3;

/// Who a node is.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Who {
    /// By the Identity list, in which an empty entry shows a router without bertrace.
    listed: Vote<Option<Identity>>,
    traced: Vote<Identity>,
    pub address: Option<IpAddr>,
}

impl Who {
    /// Adds what an intact reply says.
    pub fn add(&mut self, seen: &Seen) {
        if seen.is_listed {
            self.listed.add(seen.entries.identity);
        }
        seen.traced.inspect(|(identity, _)| self.traced.add(*identity));
    }

    /// Whether an intact reply shows another node, or other interfaces.
    pub fn contradicts(&self, seen: &Seen) -> bool {
        let listed = self.listed.winner();
        let traced =
            self.traced.established().zip(seen.traced).filter(|_| listed.flatten().is_none());
        (seen.is_listed && listed.is_some_and(|listed| listed != seen.entries.identity))
            || traced.is_some_and(|(own, (other, _))| own != other)
    }

    pub fn identity(&self) -> Option<Identity> {
        self.listed.winner().flatten().or(self.traced.established())
    }

    /// Forgets an entry that only one reply vouches for, since damage can slip through a checksum.
    pub fn drop_single_witness(&mut self) {
        if self.listed.established().is_none() {
            self.listed = Vote::default();
        }
    }

    pub fn set_identity(&mut self, identity: Identity) {
        self.listed.add(Some(identity));
    }
}

/// A node's readings of its link.
#[derive(Debug, Clone, Copy, Default)]
struct Readings {
    source: HopSource,
    /// The latest delivered and pre-FEC BER, and the latest that came with the A bit.
    latest: [Option<Ber>; 2],
    alarming: [Option<Ber>; 2],
    crc_drops: Option<u64>,
    /// The latest, and the highest.
    utilisation: Option<(f64, f64)>,
    /// Whether the trace has a BER, its latest value, and the latest that came twice in a row.
    is_in_trace: Vote<bool>,
    fields: [Option<BerField>; 2],
    replies: u64,
    alarms: u64,
    is_anomalous: bool,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct HopEvidence {
    pub who: Who,
    readings: Readings,
    /// The replies in a row with the A bit, up to now.
    streak: u32,
    had_room: bool,
    is_past_trace: bool,
    /// Whether any reply, intact or not, had the node's word.
    pub has_written: bool,
    delay: Times,
    residence: Times,
    /// Since the last node that counts, and the first link behind that.
    loss: (LossMeter, usize),
    node_loss: LossMeter,
    pub rises: Rises,
    memory: Memory,
}

impl HopEvidence {
    /// Adds what one intact reply says. `nodes` reaches from the end that sent up to this one.
    pub fn add(&mut self, nodes: &[Seen], from_start: bool) {
        let [before @ .., own] = nodes else { return };
        let previous = before.last().copied().unwrap_or_default().entries;
        self.had_room |= own.entries.has_room;
        self.is_past_trace |= own.is_past_trace;
        if let Some(word) = own.entries.errors {
            self.add_word(word, HopSource::Tlv);
        } else if let Some((_, field)) = own.traced.filter(|_| !self.has_written) {
            self.add_field(field);
        }
        self.add_utilisation(own.entries.utilisation[0].or(previous.utilisation[1]));
        if let Some([arrived, left]) = own.entries.times {
            self.residence.add(left.nanos_since(arrived));
            previous.times.inspect(|[_, sent]| self.delay.add(arrived.nanos_since(*sent)));
        }
        let counter = before
            .iter()
            .enumerate()
            .rev()
            .find_map(|(hop, node)| Some((hop + 1, node.entries.counts?)));
        if let Some((counts, (first_hop, [_, sent]))) = own.entries.counts.zip(counter) {
            self.node_loss.add(counts, from_start);
            // A nearer node that counts is the better witness.
            if first_hop > self.loss.1 {
                self.loss = (LossMeter::default(), first_hop);
            }
            if first_hop == self.loss.1 {
                self.loss.0.add([sent, counts[0]], from_start);
            }
        }
    }

    fn add_alarm(&mut self, is_raised: bool, needed: u32) {
        self.streak = if is_raised { self.streak.saturating_add(1) } else { 0 };
        self.readings.replies += 1;
        self.readings.alarms += u64::from(is_raised);
        self.readings.is_anomalous |= self.streak >= needed;
    }

    fn add_field(&mut self, field: Option<BerField>) {
        let Readings { is_in_trace, fields: [latest, repeated], .. } = &mut self.readings;
        is_in_trace.add(field.is_some());
        if field.is_some() && std::mem::replace(latest, field) == field {
            *repeated = field;
        }
        self.add_alarm(field.is_some_and(|field| field.anomalous), TRACED_ALARMS_NEEDED);
    }

    pub fn add_word(&mut self, word: ErrorsWord, source: HopSource) {
        self.has_written = true;
        self.add_alarm(word.anomalous, ALARMS_NEEDED);
        self.add_value(word, source);
    }

    /// Adds the words of one record, which has all the readings that take turns in probes.
    pub fn add_exported(&mut self, words: [u32; 4]) {
        let mut words = words.into_iter().filter_map(ErrorsWord::decode);
        words.next().inspect(|&first| self.add_word(first, HopSource::Export));
        words.for_each(|word| self.add_value(word, HopSource::Export));
    }

    fn add_value(&mut self, word: ErrorsWord, source: HopSource) {
        let readings = &mut self.readings;
        match word.value {
            ErrorsValue::Ber { kind, rate, bound } => {
                let (kind, side) = match kind {
                    bertrace_wire::BerKind::Crc => (BerKind::Crc, 0),
                    bertrace_wire::BerKind::PostFec => (BerKind::PostFec, 0),
                    bertrace_wire::BerKind::PreFec => (BerKind::PreFec, 1),
                };
                readings.latest[side] = Some(Ber { kind, value: rate, bound });
                if word.anomalous {
                    readings.alarming[side] = readings.latest[side];
                }
            }
            ErrorsValue::CrcDrops(drops) => readings.crc_drops = Some(drops),
            // It has taken the reading's place.
            ErrorsValue::PaddingErrors(_) => return,
            _ => {}
        }
        readings.source = source;
    }

    pub fn add_utilisation(&mut self, parts_per_million: Option<u32>) {
        if let Some(share) =
            parts_per_million.filter(|&ppm| ppm <= 1_000_000).map(|ppm| f64::from(ppm) / 1e6)
        {
            let peak = self.readings.utilisation.map_or(share, |(_, peak)| peak.max(share));
            self.readings.utilisation = Some((share, peak));
        }
    }

    pub fn is_anomalous(&self) -> bool {
        self.readings.is_anomalous
    }

    /// Whether there is any sign of a fault.
    pub fn is_suspicious(&self) -> bool {
        self.readings.alarms > 0 || self.rises.errored_packets() > 0
    }

    /// Whether the node takes part in any way.
    pub fn is_present(&self) -> bool {
        self.has_written || self.who.identity().is_some()
    }

    /// Adds the evidence of another flow, or of a later time, for the same hop.
    pub fn absorb(&mut self, other: &Self) {
        let (own, theirs) = (self.readings, other.readings);
        let rank = |readings: &Readings| (readings.is_anomalous, readings.latest[0].is_some());
        self.readings = Readings {
            utilisation: theirs
                .utilisation
                .zip(own.utilisation)
                .map(|(a, b)| (a.0, a.1.max(b.1)))
                .or(theirs.utilisation)
                .or(own.utilisation),
            replies: own.replies + theirs.replies,
            alarms: own.alarms + theirs.alarms,
            ..if rank(&own) > rank(&theirs) { own } else { theirs }
        };
        self.who.listed.absorb(&other.who.listed);
        self.who.traced.absorb(&other.who.traced);
        self.who.address = self.who.address.or(other.who.address);
        self.had_room |= other.had_room;
        self.has_written |= other.has_written;
        self.delay.absorb(&other.delay);
        self.residence.absorb(&other.residence);
        match other.loss.1.cmp(&self.loss.1) {
            std::cmp::Ordering::Greater => self.loss = other.loss,
            std::cmp::Ordering::Equal => self.loss.0.absorb(&other.loss.0),
            std::cmp::Ordering::Less => {}
        }
        self.node_loss.absorb(&other.node_loss);
        self.rises.absorb(&other.rises);
    }

    /// Forgets all figures but rare damage. Who the node is, and where its counts stand, remains.
    pub fn start_round(&mut self) {
        let rises = if self.memory.lapses(self.rises.errored_packets()) {
            Rises::default()
        } else {
            self.rises
        };
        let (loss, node_loss) =
            ((self.loss.0.restarted(), self.loss.1), self.node_loss.restarted());
        *self = Self {
            who: self.who,
            streak: self.streak,
            loss,
            node_loss,
            rises,
            memory: self.memory,
            ..Self::default()
        };
    }

    /// The row for this hop. One that is anomalous shows the values that made it so. `unasked` is
    /// the source of a node that the probes had no place for.
    pub fn hop(&self, hop: usize, unasked: HopSource) -> Hop {
        let Readings { latest, alarming, is_anomalous, replies, alarms, fields, .. } =
            self.readings;
        let source = match self.readings.source {
            HopSource::None if self.has_written => HopSource::Damaged,
            HopSource::None if self.who.traced.established().is_some() => HopSource::Ioam,
            HopSource::None if !self.had_room && self.is_past_trace => HopSource::NoRoom,
            HopSource::None if !self.had_room => unasked,
            source => source,
        };
        let field = fields[1].or(fields[0]).filter(|_| {
            source == HopSource::Ioam && self.readings.is_in_trace.winner() == Some(true)
        });
        let coarse = field.map(|field| Ber {
            kind: BerKind::Crc,
            value: field.rate().max(BerField::UNIT),
            bound: field.units == 0,
        });
        let [ber, pre_fec_ber] =
            [0, 1].map(|side| alarming[side].filter(|_| is_anomalous).or(latest[side]));
        let Identity { node_id, ingress_id, egress_id } = self.who.identity().unwrap_or_default();
        // Stray bits in a trace can make up a node, or a reading.
        let is_real = self.has_written || field.is_some();
        let (loss, first_hop) = (self.loss.0.loss(), self.loss.1);
        Hop {
            hop,
            address: self.who.address,
            node_id,
            ingress_id,
            egress_id,
            source,
            ber: ber.or(coarse),
            latest_ber: latest[0].or(coarse),
            pre_fec_ber,
            anomalous: is_anomalous && is_real,
            replies: if is_real { replies } else { 0 },
            alarms: if is_real { alarms } else { 0 },
            crc_drops: self.readings.crc_drops,
            utilisation: self.readings.utilisation.map(|(latest, _)| latest),
            peak_utilisation: self.readings.utilisation.map(|(_, peak)| peak),
            delay_ms: self.delay.milliseconds(),
            residence_ms: self.residence.milliseconds(),
            loss: loss.filter(|_| first_hop == hop),
            span_loss: loss.filter(|_| first_hop < hop).map(|loss| SpanLoss { first_hop, loss }),
            node_loss: self.node_loss.loss(),
            padding: self.rises.figures(),
            ..Hop::default()
        }
    }
}
