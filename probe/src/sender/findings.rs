//! All that the replies of a test have shown, and the report that follows from it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use bertrace_transit::Port;
use bertrace_wire::ErrorsWord;
use bertrace_wire::lists::Direction;

use super::SenderSettings;
use super::corruption::{self, Certainty};
use super::evidence::HopEvidence;
use super::hop_data::HopData;
use super::localise::ALARMS_NEEDED;
use super::note::Note;
use crate::report::{HopSource, Path};

/// How many different paths are told apart. Replies by further ones give no hop data.
const MAX_PATHS: usize = 16;

#[derive(Debug)]
struct PathEvidence {
    hops: [Vec<HopEvidence>; 2],
    /// The sender's address and interface that the replies came to.
    home: (IpAddr, u32),
    replies: u64,
    /// Whether two replies in a row came by it.
    is_confirmed: bool,
}

#[derive(Debug, Default)]
pub(super) struct Findings {
    paths: Vec<PathEvidence>,
    /// The hop counts of the latest reply.
    latest: Option<[usize; 2]>,
    /// Whether the latest trace overflowed.
    has_overflowed: bool,
    pub notes: BTreeSet<Note>,
}

impl Findings {
    fn position(&self, data: &HopData) -> Option<usize> {
        self.paths.iter().position(|path| path.hops.each_ref().map(Vec::len) == data.hops())
    }

    /// Takes note of the path that a reply came by, and returns whether the last came by it too.
    pub fn visit(&mut self, data: &HopData, home: (IpAddr, u32)) -> bool {
        let is_repeated = self.latest.replace(data.hops()) == Some(data.hops());
        if self.position(data).is_none() {
            if self.paths.len() == MAX_PATHS {
                let Some(doubtful) = self.paths.iter().position(|path| !path.is_confirmed) else {
                    return is_repeated;
                };
                self.paths.remove(doubtful);
            }
            let hops = data.hops().map(|hops| vec![HopEvidence::default(); hops]);
            self.paths.push(PathEvidence { hops, home, replies: 0, is_confirmed: false });
        }
        if let Some(path) = self.position(data).map(|index| &mut self.paths[index]) {
            (path.replies, path.is_confirmed) =
                (path.replies + 1, path.is_confirmed || is_repeated);
        }
        is_repeated
    }

    /// Adds where one reply's padding gained wrong bits, if it came by a known path. `at_ends` is
    /// the count at the end of each direction that is to be judged.
    pub fn add_padding(&mut self, data: &HopData, at_ends: [Option<u32>; 2], certainty: Certainty) {
        let Some(index) = self.position(data) else { return };
        for ((hops, entries), at_end) in
            self.paths[index].hops.iter_mut().zip(&data.entries).zip(at_ends)
        {
            for (hop, rise) in
                at_end.and_then(|at_end| corruption::rises(entries, at_end)).into_iter().flatten()
            {
                hops[hop - 1].rises.add(rise, certainty);
                hops[hop - 1].has_written |= entries[hop].errors.is_some();
            }
        }
    }

    /// Adds one intact reply. `counted` says that its probe was sized for the path.
    pub fn add(&mut self, data: &HopData, counted: bool, settings: &SenderSettings) {
        let Some(index) = self.position(data) else { return };
        let (from_start, is_confirmed) = (index == 0, self.paths[index].is_confirmed);
        let mut overflowed = false;
        for direction in Direction::BOTH {
            let (entries, (trace, overflow)) =
                (&data.entries[direction as usize], data.trace(direction, settings));
            overflowed |= overflow;
            for (hop, evidence) in (1..).zip(&mut self.paths[index].hops[direction as usize]) {
                let traced = trace[hop].as_ref().map(|entry| (entry, settings.code_points.ber_bit));
                evidence.add(&entries[hop], &entries[hop - 1], traced, from_start);
            }
        }
        // Nothing protects the flag, so one reply does not show it.
        let overflows = counted
            && data.has_trace()
            && std::mem::replace(&mut self.has_overflowed, overflowed)
            && overflowed;
        let notes = [
            (Note::TraceOverflowed, overflows),
            (Note::ForeignReflector, data.reflector_is_foreign),
            (Note::UnknownTtl, data.ttl_is_unknown && is_confirmed),
            (Note::LowReplyTtl, data.reply_ttl_is_low() && data.hops()[1] > 1 && is_confirmed),
        ];
        self.notes.extend(notes.into_iter().filter_map(|(note, applies)| applies.then_some(note)));
    }

    /// The paths' rows, and what there is to say of them. `own_port` reads an interface of the
    /// sender, for the last link back.
    pub fn paths(
        &self,
        target: IpAddr,
        mut own_port: impl FnMut(u32) -> Port,
    ) -> (Vec<Path>, BTreeSet<Note>) {
        // No checksum covers the TTL, so a length that a stray reply shows is no path.
        let most = self.paths.iter().map(|path| path.replies).max().unwrap_or(0);
        let is_real = |path: &&PathEvidence| {
            path.is_confirmed
                || path.replies == most
                || (path.replies > 2 && 5 * path.replies > most)
        };
        let (mut paths, mut notes) = (Vec::new(), self.notes.clone());
        for PathEvidence { hops, home, .. } in self.paths.iter().filter(is_real) {
            let mut hops = hops.clone();
            hops.iter_mut().for_each(|hops| {
                corruption::settle(hops.iter_mut().map(|hop| &mut hop.rises).collect())
            });
            if let Some(own) = hops[1].last_mut() {
                let port = own_port(home.1);
                for word in port.errors.into_iter().filter_map(ErrorsWord::decode) {
                    own.add_word(word, HopSource::Local);
                    own.alarms += u64::from(word.anomalous);
                }
                own.add_utilisation(Some(port.utilisation[0]));
            }
            if hops.iter().flatten().any(|hop| (1..ALARMS_NEEDED).contains(&hop.alarms)) {
                notes.insert(Note::LoneAlarm);
            }
            let rows = |hops: &[HopEvidence], far_end| {
                let mut rows: Vec<_> = (1..)
                    .zip(hops)
                    .map(|(hop, seen)| seen.hop(hop, seen.alarms >= ALARMS_NEEDED))
                    .collect();
                if let Some(last) = rows.last_mut() {
                    last.address = Some(far_end);
                }
                rows
            };
            let mut path =
                Path { forward: rows(&hops[0], target), reverse: rows(&hops[1], home.0) };
            if let Some(own) = path.reverse.last_mut() {
                // The sender sends nothing on.
                (own.residence_ms, own.node_loss) = (None, None);
            }
            if path
                .forward
                .iter()
                .chain(&path.reverse)
                .any(|hop| hop.delay_ms.is_some_and(|delay| delay.min < 0.0))
            {
                notes.insert(Note::ClocksDiffer);
            }
            paths.push(path);
        }
        notes.extend((paths.len() > 1).then_some(Note::PathChanged));
        (paths, notes)
    }
}
