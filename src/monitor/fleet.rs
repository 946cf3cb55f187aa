//! All that a monitor knows. A link is one link however many paths share it, with one alarm.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::time::{Duration, Instant};

use bertrace_probe::report::{Direction, Hop, Loss, Spread, Suspect, Verdict};
use bertrace_probe::{Report, TestId};
use serde_json::{Value, json};

use crate::service::Status;
use crate::view::link::{Link, links};
use crate::view::{name_of, words};

/// After this many rounds unseen, a link's figures no longer count.
const LIFETIME: u32 = 3;
/// How many of the targets behind a link are remembered.
const MAX_WITNESSES: usize = 16;
/// The cause of errors that a cut-through switch may only have passed on.
const PASSED_ON: &str = "passed-on";

#[derive(Debug, Clone)]
pub(super) struct Alarm {
    /// Those of its span, which can start before the link.
    pub ends: [String; 2],
    pub frame_loss: Option<f64>,
    confirmed: Instant,
}

#[derive(Debug)]
pub(super) struct LinkState {
    pub ends: [String; 2],
    /// As last seen.
    pub hop: Hop,
    seen: Instant,
    congested: Option<Instant>,
    /// Since the monitor started.
    pub loss: Option<Loss>,
    /// By cause.
    pub alarms: BTreeMap<String, Alarm>,
    witnesses: BTreeSet<String>,
}

/// Probes sent and answered, then for each direction the padding's bits and wrong bits.
pub(super) type Counts = [Option<u64>; 6];

#[derive(Debug)]
pub(super) struct TargetState {
    pub verdict: Verdict,
    pub rtt_ms: Option<Spread>,
    pub paths: usize,
    /// While other flows are answered.
    pub silent_flows: usize,
    /// Since the monitor started.
    pub counts: Counts,
    /// The running test's own counts, as last reported.
    reported: Option<(Option<TestId>, Counts)>,
}

#[derive(Debug)]
pub struct Fleet {
    pub(super) started: Instant,
    round: Duration,
    max_links: usize,
    pub(super) targets: BTreeMap<String, TargetState>,
    /// By [`Link::key`].
    pub(super) links: BTreeMap<String, LinkState>,
    /// How often a link found no room.
    pub(super) left_out: u64,
    /// Whether the file could be used when it was last read.
    pub is_reloaded: bool,
}

impl Fleet {
    pub fn new(round: Duration, max_links: usize) -> Self {
        Self {
            started: Instant::now(),
            round,
            max_links,
            targets: BTreeMap::new(),
            links: BTreeMap::new(),
            left_out: 0,
            is_reloaded: true,
        }
    }

    /// Takes a target's round, or the error that kept it from being tested. Returns the events.
    /// A report without a test is a collector's, and counts one round only.
    pub fn add(
        &mut self,
        target: &str,
        outcome: Result<(Option<TestId>, &Report), &str>,
        now: Instant,
    ) -> Vec<Value> {
        let fresh = || TargetState {
            verdict: Verdict::Inconclusive,
            rtt_ms: None,
            paths: 0,
            silent_flows: 0,
            counts: [None; 6],
            reported: None,
        };
        let state = self.targets.entry(target.into()).or_insert_with(fresh);
        let was_down = state.verdict == Verdict::Unreachable;
        (state.verdict, state.rtt_ms, state.paths) = outcome
            .map_or((Verdict::Unreachable, None, 0), |(_, report)| {
                (report.verdict, report.rtt_ms, report.paths.len())
            });
        let mut events = Vec::new();
        if was_down != (state.verdict == Verdict::Unreachable) {
            let reason = if was_down {
                "replies come again".into()
            } else {
                outcome.map_or_else(String::from, |(_, report)| silence(report))
            };
            events.push(json!({"event": if was_down { "clear" } else { "raise" }, "cause": "unreachable", "target": target, "reason": reason}));
        }
        let partly = outcome
            .ok()
            .and_then(|(_, report)| Some((report.silent_flows.len(), words::silence(report)?)));
        let (silent_flows, reason) =
            partly.unwrap_or_else(|| (0, "no flow is silent beside others".into()));
        if (std::mem::replace(&mut state.silent_flows, silent_flows) == 0) != (silent_flows == 0) {
            events.push(json!({"event": if silent_flows == 0 { "clear" } else { "raise" }, "cause": "silent-flows", "target": target, "reason": reason}));
        }
        if let Ok((test, report)) = outcome {
            state.count(test, report);
            links(report).for_each(|link| self.see(&link, target, now, &mut events));
        }
        events
    }

    fn see(&mut self, link: &Link, target: &str, now: Instant, events: &mut Vec<Value>) {
        let (key, hop) = (link.key(), link.hop());
        let suspects: Vec<_> = link.suspects().filter(|suspect| suspect.hop == link.hop).collect();
        if !self.links.contains_key(&key) && !self.make_room(!suspects.is_empty()) {
            return;
        }
        let (alarms, witnesses) = Default::default();
        let fresh = || LinkState {
            ends: link.ends(),
            hop: hop.clone(),
            seen: now,
            congested: None,
            loss: None,
            alarms,
            witnesses,
        };
        let state = self.links.entry(key.clone()).or_insert_with(fresh);
        (state.ends, state.hop, state.seen) = (ends(link, link.hop), hop.clone(), now);
        state.congested = link.is_congested().then_some(now).or(state.congested);
        if let Some(more) = hop.loss {
            state.loss.get_or_insert_default().absorb(more);
        }
        if state.witnesses.len() < MAX_WITNESSES {
            state.witnesses.insert(target.into());
        }
        for suspect in suspects {
            state.raise(&key, link, suspect, target, now, events);
        }
        // Other targets see the link at other times, so one of them alone does not clear it.
        let is_over = |cause: &String, alarm: &mut Alarm| {
            let is_measured = if cause == "silent-corruption" {
                hop.padding.is_some()
            } else {
                hop.is_measured()
            };
            is_measured && now > alarm.confirmed + self.round * 3 / 2
        };
        events.extend(
            state.alarms.extract_if(.., is_over).map(|(cause, alarm)| {
                event("clear", &key, &cause, &alarm, "it measures as healthy")
            }),
        );
    }

    fn make_room(&mut self, has_alarm: bool) -> bool {
        if self.links.len() < self.max_links {
            return true;
        }
        self.left_out += 1;
        has_alarm && self.links.extract_if(.., |_, link| link.alarms.is_empty()).next().is_some()
    }

    /// Forgets the links that no path has any longer. One with an alarm stays while a flow to a
    /// target behind it is silent, since it may be the cause.
    pub fn expire(&mut self, now: Instant) -> Vec<Value> {
        let is_down =
            |name: &String| self.targets.get(name).is_some_and(|target| target.alarm().is_some());
        let lifetime = LIFETIME * self.round;
        let is_gone = |_: &String, link: &mut LinkState| {
            now > link.seen + lifetime
                && (link.alarms.is_empty() || !link.witnesses.iter().any(is_down))
        };
        let cleared = |(key, link): (String, LinkState)| {
            link.alarms.into_iter().map(move |(cause, alarm)| {
                event("clear", &key, &cause, &alarm, "no path has it any longer")
            })
        };
        self.links.extract_if(.., is_gone).flat_map(cleared).collect()
    }

    /// Forgets all targets but these.
    pub fn keep_targets(&mut self, names: &HashSet<String>) -> Vec<Value> {
        let removed = self.targets.extract_if(.., |name, _| !names.contains(name));
        removed.filter_map(|(name, target)| Some(json!({"event": "clear", "cause": target.alarm()?, "target": name, "reason": "it is no longer a target"}))).collect()
    }

    pub fn describe(&self, status: &mut Status) {
        status.add("targets", "Targets", self.targets.len());
        status.add("links", "Links", self.links.len());
        let of_links = self.links.iter().flat_map(|(key, link)| {
            link.alarms.iter().map(move |(cause, alarm)| json!({"cause": cause, "link": key, "from": alarm.ends[0], "to": alarm.ends[1]}))
        });
        let of_targets = self
            .targets
            .iter()
            .filter_map(|(name, target)| Some(json!({"cause": target.alarm()?, "target": name})));
        status.add_alarms(of_links.chain(of_targets));
    }

    /// Whether a link's figures are current, and whether it is congested.
    pub(super) fn condition(&self, link: &LinkState, now: Instant) -> (bool, bool) {
        (
            now <= link.seen + LIFETIME * self.round,
            link.congested.is_some_and(|time| now <= time + self.round * 3 / 2),
        )
    }
}

impl LinkState {
    fn raise(
        &mut self,
        key: &str,
        link: &Link,
        suspect: &Suspect,
        target: &str,
        now: Instant,
        events: &mut Vec<Value>,
    ) {
        let own_cause = name_of(suspect.cause);
        let alarm = Alarm {
            ends: ends(link, suspect.first_hop),
            frame_loss: suspect.frame_loss,
            confirmed: now,
        };
        // A path that shows the errors without a bad link in front of them proves the link guilty.
        let cause = match suspect.passed_on_from {
            Some(_) if self.alarms.contains_key(&own_cause) => return,
            Some(_) => PASSED_ON.into(),
            None => own_cause,
        };
        if !self.alarms.contains_key(&cause) {
            let mut event = event("raise", key, &cause, &alarm, &suspect.reason);
            (event["target"], event["ber"]) = (json!(target), json!(link.hop().ber));
            (event["frame_loss"], event["next_step"]) =
                (json!(suspect.frame_loss), json!(suspect.next_step));
            events.push(event);
        }
        self.alarms.insert(cause, alarm);
    }
}

impl TargetState {
    /// Whether replies came, if this host has sent the probes.
    pub fn is_up(&self) -> Option<bool> {
        (!matches!(self.reported, Some((None, _)))).then_some(self.verdict != Verdict::Unreachable)
    }

    /// The cause of its alarm.
    fn alarm(&self) -> Option<&'static str> {
        (self.verdict == Verdict::Unreachable)
            .then_some("unreachable")
            .or((self.silent_flows > 0).then_some("silent-flows"))
    }

    fn count(&mut self, test: Option<TestId>, report: &Report) {
        let [forward, reverse] = Direction::BOTH.map(|direction| {
            Some(report.residual.of(direction)).filter(|figures| figures.ber.is_some())
        });
        let [out, back] = [forward, reverse].map(|figures| {
            [figures.map(|figures| figures.bits), figures.map(|figures| figures.bit_errors)]
        });
        let counts = [Some(report.sent), Some(report.received), out[0], out[1], back[0], back[1]];
        let before = self
            .reported
            .replace((test, counts))
            .filter(|(other, _)| *other == test && test.is_some())
            .map_or([None; 6], |(_, counts)| counts);
        for ((total, count), before) in self.counts.iter_mut().zip(counts).zip(before) {
            *total = count
                .map(|count| {
                    total.unwrap_or(0).saturating_add(count.saturating_sub(before.unwrap_or(0)))
                })
                .or(*total);
        }
    }
}

/// The two ends of a test mean nothing to others by their roles, so they go by their addresses.
fn ends(link: &Link, first_hop: usize) -> [String; 2] {
    link.ends_from(first_hop).map(|end| match (end.as_str(), link.report.source) {
        ("reflector", _) => link.report.target.to_string(),
        ("sender", Some(source)) => source.to_string(),
        _ => end,
    })
}

fn event(kind: &str, key: &str, cause: &str, alarm: &Alarm, reason: &str) -> Value {
    json!({"event": kind, "cause": cause, "link": key, "from": alarm.ends[0], "to": alarm.ends[1], "reason": reason})
}

fn silence(report: &Report) -> String {
    let reached = report
        .last_router
        .map(|router| format!("The last router that answered is {}.", router.address));
    ["No reply came in a whole round.".into()]
        .into_iter()
        .chain(report.notes.iter().cloned())
        .chain(reached)
        .collect::<Vec<_>>()
        .join(" ")
}
