//! The exporters that have been heard: their templates, and whether records of theirs are missing.

use std::collections::HashMap;
use std::time::Duration;

use bertrace_wire::Error;
use bertrace_wire::ipfix::{Elements, Header, Item, Reader};

use crate::survey::Witness;

const MAX_EXPORTERS: usize = 8192;
/// When there is no room, those that have been silent this long are forgotten.
const LIFETIME: Duration = Duration::from_secs(30);
/// The records of one packet can be this far apart, so a gap casts doubt on later ones too.
const SHADOW: Duration = Duration::from_millis(1500);
/// A node exports a packet within this time.
const EXPORT_DELAY: Duration = Duration::from_millis(200);

#[derive(Debug, Default)]
struct Exporter {
    reader: Reader,
    /// The sequence number that the next message should have.
    expected: Option<u32>,
    dropped: Option<u64>,
    whole_since: Duration,
    heard: Duration,
}

#[derive(Debug, Default)]
pub(super) struct Exporters {
    known: HashMap<Witness, Exporter>,
    swept: Duration,
    /// The records that exporters have dropped, and those lost on the way here.
    pub missing: [u64; 2],
}

impl Exporters {
    /// Reads a message. `None` if there is no room for its exporter.
    pub fn read(
        &mut self,
        witness: Witness,
        header: Header,
        message: &[u8],
        elements: &Elements,
        now: Duration,
    ) -> Option<Result<Vec<Item>, Error>> {
        if self.known.len() >= MAX_EXPORTERS && !self.known.contains_key(&witness) {
            if now >= self.swept + SHADOW {
                self.known.retain(|_, exporter| now < exporter.heard + LIFETIME);
                self.swept = now;
            }
            (self.known.len() < MAX_EXPORTERS).then_some(())?;
        }
        let exporter = self
            .known
            .entry(witness)
            .or_insert_with(|| Exporter { whole_since: now, ..Exporter::default() });
        let mut items = Vec::new();
        let result = exporter.reader.read(message, elements, |item| items.push(item));
        let is_counted =
            result.is_ok() && !items.iter().any(|item| matches!(item, Item::NoTemplate(_)));
        let records = items.iter().filter(|item| !matches!(item, Item::Template(_))).count() as u32;
        let expected = std::mem::replace(
            &mut exporter.expected,
            is_counted.then_some(header.sequence.wrapping_add(records)),
        );
        let gap = expected.map_or(0, |expected| header.sequence.wrapping_sub(expected) as i32);
        self.missing[1] += gap.max(0) as u64;
        let mut is_whole = is_counted && gap == 0;
        for item in &items {
            if let &Item::Status(dropped) = item
                && let Some(before) = exporter.dropped.replace(dropped)
            {
                self.missing[0] = self.missing[0].saturating_add(dropped.saturating_sub(before));
                is_whole &= dropped == before;
            }
        }
        exporter.heard = now;
        if !is_whole {
            exporter.whole_since = now + SHADOW;
        }
        Some(result.map(|()| items))
    }

    /// Whether `witness` would have reported a packet that was first heard of at `time`.
    pub fn is_reliable(&self, witness: &Witness, time: Duration) -> bool {
        self.known.get(witness).is_some_and(|exporter| {
            exporter.whole_since <= time && time + EXPORT_DELAY < exporter.heard
        })
    }

    pub fn len(&self) -> usize {
        self.known.len()
    }
}
