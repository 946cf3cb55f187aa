//! Holds the records of each packet or batch until all nodes have had the time to send theirs.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use bertrace_wire::ipfix::{Record, Role, Subject};
use bertrace_wire::lists::UNKNOWN_UTILISATION;

use crate::hops::{MAX_HOPS, Seen, start_ttl, traced};
use crate::report::Method;
use crate::survey::{Passage, Point, Way, Witness};

/// How many records can wait. The second half of the room is for the flows that are known.
const MAX_RECORDS: usize = 65_536;

/// The DEX sequence number, or the batch's start.
type Key = (Way, Option<u64>);

#[derive(Debug)]
struct Waiting {
    since: Duration,
    records: Vec<(Record, Witness)>,
    /// Whether a record found no room, so that its lack means nothing.
    is_spoilt: bool,
}

#[derive(Debug, Default)]
pub(super) struct Join {
    waiting: HashMap<Key, Waiting>,
    /// By when each is due, and in order of arrival.
    agenda: BTreeMap<(Duration, u64), Key>,
    arrivals: u64,
    records: usize,
}

pub(super) fn key(record: &Record, stamp_port: u16) -> Option<Key> {
    let (method, flow_id, number) = match record.subject {
        Subject::Packet(dex, _) => {
            (Method::DirectExport, dex.flow_id.unwrap_or(0), dex.sequence.map(u64::from))
        }
        Subject::Batch(flow_id, [start, _]) => (Method::AlternateMarking, flow_id, Some(start)),
        _ => return None,
    };
    Some((Way::new(method, record.ends.map(Into::into), flow_id, stamp_port), number))
}

impl Join {
    /// Returns whether there was room.
    pub fn add(
        &mut self,
        key: Key,
        record: (Record, Witness),
        is_known: bool,
        [now, wait]: [Duration; 2],
    ) -> bool {
        if !self.waiting.contains_key(&key) {
            if self.records >= if is_known { MAX_RECORDS } else { MAX_RECORDS / 2 } {
                return false;
            }
            // A source that ends exports its batch at once, and the others up to two periods later.
            let period = match record.0.subject {
                Subject::Batch(_, [start, end]) => Duration::from_millis(end.saturating_sub(start)),
                _ => Duration::ZERO,
            };
            self.arrivals += 1;
            self.agenda.insert((now + wait + 2 * period, self.arrivals), key);
        }
        let waiting = self.waiting.entry(key).or_insert(Waiting {
            since: now,
            records: Vec::new(),
            is_spoilt: false,
        });
        let has_room = self.records < MAX_RECORDS && waiting.records.len() < 2 * MAX_HOPS;
        waiting.is_spoilt |= !has_room;
        waiting.records.reserve_exact(has_room.into());
        waiting.records.extend(has_room.then_some(record));
        self.records += usize::from(has_room);
        has_room
    }

    pub fn last_due(&self) -> Option<Duration> {
        Some(self.agenda.last_key_value()?.0.0)
    }

    /// The next passage that is due at `now`. One that cannot be used has no points.
    pub fn take(&mut self, now: Duration, ber_bit: u8) -> Option<Passage> {
        let key @ (way, number) =
            self.agenda.first_entry().filter(|entry| entry.key().0 <= now)?.remove();
        let Waiting { since, records, is_spoilt } = self.waiting.remove(&key)?;
        self.records -= records.len();
        let source = records.iter().find(|(record, _)| record.role == Role::Source);
        let highest = records.iter().map(|(record, _)| record.hop_limit).max()?;
        let start = source
            .map_or_else(|| start_ttl(highest.saturating_add(1)), |(record, _)| record.hop_limit);
        let mut points = Vec::new();
        for (record, witness) in &records {
            let Some(hop) =
                start.checked_sub(record.hop_limit).map(usize::from).filter(|&hop| hop <= MAX_HOPS)
            else {
                continue;
            };
            points.resize(points.len().max(hop + 1), Point::default());
            let counts = (number.is_some() && !is_spoilt).then_some((record.packets, *witness));
            let known = points[hop];
            if known.role == Some(Role::Transit) && known.seen.entries.identity != record.identity {
                // The batch has taken several routes, and none of its counts compare.
                points.clear();
                break;
            }
            // A host can run a transit node and a reflector, and a datagram can come twice.
            if known.counts.is_none_or(|(packets, _)| packets < record.packets) {
                points[hop] = Point { counts, ..point(record, ber_bit) };
            }
        }
        let sequence =
            number.filter(|_| way.method == Method::DirectExport).map(|number| number as u32);
        Some(Passage { way, sequence, time: since, points })
    }
}

fn point(record: &Record, ber_bit: u8) -> Point {
    let (words, mut seen) = (Some(record.errors).filter(|&words| words != [0; 4]), Seen::default());
    (seen.entries.identity, seen.is_listed) = (record.identity, record.identity.is_some());
    seen.traced = record.node_data().filter(|_| words.is_none()).map(|node| traced(&node, ber_bit));
    seen.entries.utilisation =
        record.utilisation.map(|ppm| (ppm != UNKNOWN_UTILISATION).then_some(ppm));
    seen.entries.times = match (record.role, record.times) {
        (Role::Source, [_, Some(time)]) | (Role::Destination, [Some(time), _]) => Some([time; 2]),
        (_, [came, went]) => came.zip(went).map(Into::into),
    };
    Point { seen, words, counts: None, role: Some(record.role) }
}
