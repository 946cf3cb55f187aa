//! Keeps a test running for each target, and takes a report of each once a round.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bertrace_probe::{Prober, Report, TestId};
use bertrace_transit::Watcher;

use super::plan::Target;

/// Targets start this far apart, or closer if one round would not hold them all.
const STAGGER: Duration = Duration::from_millis(10);
/// How soon a new plan, or a request to stop, is noticed.
const LATENCY: Duration = Duration::from_millis(100);

/// The end of one round of one target.
#[derive(Debug)]
pub struct News {
    pub target: Arc<Target>,
    /// Its counts go on from those of the last report with the same test.
    pub report: Result<(TestId, Report), String>,
}

#[derive(Debug)]
struct Entry {
    target: Arc<Target>,
    test: Option<TestId>,
    due: Instant,
}

pub struct Schedule<'a> {
    prober: Prober,
    watcher: &'a Watcher,
    round: Duration,
    entries: HashMap<String, Entry>,
    /// When each entry is next looked at.
    agenda: BTreeSet<(Instant, String)>,
}

impl<'a> Schedule<'a> {
    pub fn new(watcher: &'a Watcher, round: Duration) -> Self {
        Self {
            prober: Prober::new(),
            watcher,
            round,
            entries: HashMap::new(),
            agenda: BTreeSet::new(),
        }
    }

    /// From now on it tests these. A test that has not changed goes on undisturbed.
    pub fn set_targets(&mut self, targets: Vec<Target>) {
        let (mut old, mut start) = (std::mem::take(&mut self.entries), Instant::now());
        let stagger = STAGGER.min(self.round / targets.len().max(1) as u32);
        for target in targets {
            let is_kept =
                old.get(&target.name).is_some_and(|entry| entry.target.is_same_test(&target));
            let kept = is_kept.then(|| old.remove(&target.name)).flatten();
            let (test, due) = kept.map_or((None, start), |entry| (entry.test, entry.due));
            start += stagger * u32::from(!is_kept);
            self.entries.insert(target.name.clone(), Entry { target: target.into(), test, due });
        }
        old.into_values().filter_map(|entry| entry.test).for_each(|test| self.prober.remove(test));
        self.agenda = self.entries.iter().map(|(name, entry)| (entry.due, name.clone())).collect();
    }

    /// Probes for a moment, and ends a round if one is due.
    pub fn step(&mut self) -> Result<Option<News>> {
        let wait = self
            .agenda
            .first()
            .map_or(LATENCY, |(due, _)| due.saturating_duration_since(Instant::now()));
        self.prober.step(wait.min(LATENCY))?;
        let now = Instant::now();
        let Some((due, name)) = self.agenda.first().filter(|(due, _)| *due <= now).cloned() else {
            return Ok(None);
        };
        self.agenda.pop_first();
        let Some(entry) = self.entries.get_mut(&name) else { return Ok(None) };
        // After a hold-up, a round is still long enough to say something.
        entry.due = (due + self.round).max(now + self.round / 2);
        self.agenda.insert((entry.due, name));

        let (prober, ports) = (&mut self.prober, self.watcher.ports());
        let mut outcome = entry.test.map(|test| {
            let (is_running, report) =
                (prober.is_running(test), prober.report(test, |index| ports.get(index, now)));
            prober.start_round(test);
            if !matches!(is_running, Ok(true)) {
                prober.remove(test);
                entry.test = None;
            }
            is_running.and(report).map(|report| (test, report))
        });
        if entry.test.is_none() {
            match prober.add(entry.target.settings.clone(), &entry.target.route, self.watcher) {
                Ok(test) => entry.test = Some(test),
                Err(error) => outcome = Some(Err(error)),
            }
        }
        Ok(outcome.map(|report| News {
            target: Arc::clone(&entry.target),
            report: report.map_err(|error| error.to_string()),
        }))
    }
}
