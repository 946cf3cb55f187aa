//! All that the replies of a test have shown, and the report that follows from it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use bertrace_transit::Port;
use bertrace_wire::ErrorsWord;
use bertrace_wire::lists::Direction;

use super::SenderSettings;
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
}

#[derive(Debug, Default)]
pub(super) struct Findings {
    paths: Vec<PathEvidence>,
    pub notes: BTreeSet<Note>,
}

impl Findings {
    /// Adds one reply. `counted` says that its probe was sized for the path.
    pub fn add(
        &mut self,
        data: &HopData,
        home: (IpAddr, u32),
        counted: bool,
        settings: &SenderSettings,
    ) {
        let known =
            self.paths.iter().position(|path| path.hops.each_ref().map(Vec::len) == data.hops());
        if known.is_none() && self.paths.len() < MAX_PATHS {
            self.paths.push(PathEvidence {
                hops: data.hops().map(|hops| vec![HopEvidence::default(); hops]),
                home,
            });
        } else if known.is_none() {
            return;
        }
        let (from_start, index) = (self.paths.len() == 1, known.unwrap_or(self.paths.len() - 1));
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
        let notes = [
            (Note::PathChanged, !from_start),
            (Note::TraceOverflowed, overflowed && counted),
            (Note::ForeignReflector, data.reflector_is_foreign),
            (Note::UnknownTtl, data.ttl_is_unknown),
            (Note::LowReplyTtl, data.reply_ttl_is_low() && data.hops()[1] > 1),
        ];
        self.notes.extend(notes.into_iter().filter_map(|(note, applies)| applies.then_some(note)));
    }

    /// The paths' rows. `own_port` reads an interface of the sender, for the last link back.
    pub fn paths(&mut self, target: IpAddr, mut own_port: impl FnMut(u32) -> Port) -> Vec<Path> {
        let mut paths = Vec::new();
        for PathEvidence { mut hops, home } in std::mem::take(&mut self.paths) {
            if let Some(own) = hops[1].last_mut() {
                let port = own_port(home.1);
                for word in port.errors.into_iter().filter_map(ErrorsWord::decode) {
                    own.add_word(word, HopSource::Local);
                    own.alarms += u64::from(word.anomalous);
                }
                own.add_utilisation(Some(port.utilisation[0]));
            }
            if hops.iter().flatten().any(|hop| (1..ALARMS_NEEDED).contains(&hop.alarms)) {
                self.notes.insert(Note::LoneAlarm);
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
                self.notes.insert(Note::ClocksDiffer);
            }
            paths.push(path);
        }
        paths
    }
}
