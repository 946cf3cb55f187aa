//! The sender: it explores the path, sends probes sized for it, and reports.

mod evidence;
mod findings;
mod hop_data;
mod ledger;
mod localise;
mod note;
mod plan;
mod settings;

use std::net::SocketAddr;
use std::time::Duration;

use bertrace_transit::Port;
use bertrace_wire::ioam::Shape;
use bertrace_wire::lists::List;
use bertrace_wire::stamp::{Mode, Origin, Reply, Request};
use bertrace_wire::{ErrorEstimate, Timestamp};
use evidence::Times;
use findings::Findings;
use hop_data::HopData;
use ledger::{Ledger, Sent, State};
use note::Note;
use plan::{Layout, Limits, Plan};
pub use settings::SenderSettings;

use crate::report::SCHEMA;
use crate::{Datagram, Error, Outgoing, Report};

const MODE: Mode = Mode::Unauthenticated;
/// The longest path, in either direction.
const MAX_HOPS: usize = 64;
/// The length assumed until a reply shows the real one.
const GUESSED_HOPS: [usize; 2] = [16; 2];
/// Exploring probes go in rounds of four, one for each reading that a sequence number can pick.
/// Every other one has a trace.
const ROUND: u32 = 4;
const ROUND_INTERVAL: Duration = Duration::from_millis(250);
const MAX_ROUNDS: u32 = 40;
/// After this many replies to probes without a trace, and none to those with one, the path is
/// taken to drop Hop-by-Hop headers.
const PLAIN_REPLIES_NEEDED: u32 = 6;

/// The time, on two clocks.
#[derive(Debug, Clone, Copy)]
pub struct Now {
    /// Since the sender was made, on a clock that never jumps.
    pub elapsed: Duration,
    /// Nanoseconds since 1970.
    pub unix_nanos: u64,
}

/// What a sender wants next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Send the probe, and ask again.
    Send,
    /// Ask again after this long, or after a reply.
    Wait(Duration),
    /// Call [`Sender::finish`].
    Done,
}

/// What the host or the network had against a probe.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SendFailure {
    /// The process may not send Hop-by-Hop headers.
    NoRawPermission,
    /// The path carries packets up to this size only.
    TooBig(usize),
    /// Nothing listens on the target's port.
    PortClosed,
    /// There is no route.
    NoRoute,
    /// A firewall refused it.
    Blocked,
}

#[derive(Debug, Clone, Copy)]
enum Phase {
    /// With whether a probe with a trace has been sent, and the replies to plain ones since.
    Exploring {
        traced: bool,
        plain_replies: u32,
    },
    Measuring,
}

/// One test against one reflector.
#[derive(Debug)]
pub struct Sender {
    settings: SenderSettings,
    target: SocketAddr,
    limits: Limits,
    /// `None` once it is clear that the path, or this process, cannot carry a trace.
    shape: Option<Shape>,
    hops: [usize; 2],
    plan: Plan,
    phase: Phase,
    /// When the next probe is to be sent.
    due: Duration,
    ledger: Ledger,
    /// The probes sent, and the replies received, that carried the Loss TLV.
    loss_counts: [u64; 2],
    /// The highest sequence number that was answered.
    newest_reply: Option<u32>,
    round_trips: Times,
    findings: Findings,
}

impl Sender {
    /// A test against `target`, on a path that is believed to carry IP packets of `mtu` octets.
    pub fn new(settings: SenderSettings, target: SocketAddr, mtu: usize) -> Result<Self, Error> {
        settings.validate()?;
        let headers = if target.is_ipv6() { 40 } else { 20 } + 8 + MODE.base_len();
        let limits =
            Limits { headers, mtu: mtu.min(u16::MAX.into()), size: settings.size.map(usize::from) };
        check_size(&limits)?;
        let shape = settings.shape().filter(|_| target.is_ipv6());
        Ok(Self {
            plan: full_plan(GUESSED_HOPS, shape, &limits),
            settings,
            target,
            limits,
            shape,
            hops: GUESSED_HOPS,
            phase: Phase::Exploring { traced: false, plain_replies: 0 },
            due: Duration::ZERO,
            ledger: Ledger::default(),
            loss_counts: [0; 2],
            newest_reply: None,
            round_trips: Times::default(),
            findings: Findings::default(),
        })
    }

    /// Says what to do at `now`. For [`Action::Send`] it has put the probe into `probe`.
    pub fn poll(&mut self, now: Now, probe: &mut Outgoing) -> Action {
        let wait_until = |time: Duration| {
            time.checked_sub(now.elapsed).filter(|left| !left.is_zero()).map(Action::Wait)
        };
        if self.ledger.sent >= self.settings.count.into() {
            return self
                .ledger
                .last_waiting()
                .and_then(|at| wait_until(at + self.settings.timeout))
                .unwrap_or(Action::Done);
        }
        if let Some(wait) = wait_until(self.due) {
            return wait;
        }
        let sequence = self.ledger.next_sequence;
        if let Phase::Exploring { plain_replies, .. } = self.phase
            && sequence.is_multiple_of(ROUND)
            && (sequence / ROUND >= MAX_ROUNDS
                || (sequence > 0 && now.elapsed >= self.settings.timeout))
        {
            self.start_measuring(plain_replies > 0);
        }
        let counted = matches!(self.phase, Phase::Measuring);
        let layout = if counted {
            // After a hold-up, keep the pace from here on instead of sending a burst.
            self.due = (self.due + self.settings.interval).max(now.elapsed);
            self.findings.notes.extend(self.plan.is_cut.then_some(Note::ListsCut));
            self.plan.layouts[sequence as usize % self.plan.layouts.len()].clone()
        } else {
            if sequence % ROUND == ROUND - 1 {
                self.due = now.elapsed + ROUND_INTERVAL;
            }
            let layout = self.exploring_layout(sequence.is_multiple_of(2));
            if let Phase::Exploring { traced, .. } = &mut self.phase {
                *traced |= layout.has_trace();
            }
            layout
        };
        probe.clear();
        let timestamp = Timestamp::from_unix_nanos(now.unix_nanos);
        let origin = Origin { sequence, sent: timestamp, estimate: ErrorEstimate::UNSYNCHRONISED };
        Request { origin, ssid: self.settings.ssid }.emit(MODE, &mut probe.payload);
        let size = layout.emit(&self.limits, &self.settings.code_points, probe);
        self.loss_counts[0] += u64::from(layout.has(List::Loss));
        let (traced, loss_count) =
            (!probe.hop_by_hop.is_empty(), layout.has(List::Loss).then_some(self.loss_counts[0]));
        self.ledger.record(Sent {
            at: now.elapsed,
            timestamp,
            size,
            counted,
            traced,
            loss_count,
            state: State::Waiting,
        });
        Action::Send
    }

    /// Takes a datagram from the target.
    pub fn handle_reply(&mut self, datagram: &Datagram, now: Now) {
        // A reflector without RFC 8972 leaves the SSID zero.
        let reply = Reply::parse(datagram.payload, MODE)
            .ok()
            .filter(|reply| [0, self.settings.ssid].contains(&reply.ssid));
        let Some(reply) = reply else {
            self.ledger.unexpected += 1;
            return;
        };
        let Origin { sequence, sent, .. } = reply.sender;
        let Some(probe) = self.ledger.answer(sequence, sent, now.elapsed, self.settings.timeout)
        else {
            return;
        };
        self.loss_counts[1] += u64::from(probe.loss_count.is_some());
        if probe.counted {
            let inside = if reply.origin.estimate.is_ptp() {
                0
            } else {
                reply.origin.sent.nanos_since(reply.received)
            };
            let total = Timestamp::from_unix_nanos(datagram.received).nanos_since(sent);
            self.round_trips.add(if (0..total).contains(&inside) { total - inside } else { total });
        }
        // A reply that was overtaken holds older readings and counts than those already taken.
        if self.newest_reply < Some(sequence) {
            self.newest_reply = Some(sequence);
            let data = HopData::new(datagram, &reply, &probe, self.loss_counts[1], &self.settings);
            self.findings.add(
                &data,
                (datagram.destination.ip(), datagram.interface),
                probe.counted,
                &self.settings,
            );
            if std::mem::replace(&mut self.hops, data.hops()) != self.hops {
                self.replan();
            }
        }
        if let Phase::Exploring { traced, plain_replies } = self.phase {
            let plain_replies = plain_replies + u32::from(!probe.traced && traced);
            self.phase = Phase::Exploring { traced, plain_replies };
            let can_trace = self.exploring_layout(true).has_trace();
            if probe.traced || !can_trace || plain_replies >= PLAIN_REPLIES_NEEDED {
                self.start_measuring(!probe.traced && can_trace);
                self.due = now.elapsed;
            }
        }
    }

    /// Takes word that a probe did not get through. `refused` says that it is the one from the
    /// latest [`Sender::poll`], and never left the host.
    pub fn handle_failure(&mut self, failure: SendFailure, refused: bool) -> Result<(), Error> {
        let note = match failure {
            SendFailure::NoRawPermission => {
                self.shape = None;
                Some(Note::NoRawPermission)
            }
            SendFailure::TooBig(mtu) if mtu < self.limits.mtu => {
                self.limits.mtu = mtu;
                None
            }
            // Nothing can be done about the rest, so their probes count as sent and lost.
            other => {
                self.findings.notes.extend(match other {
                    SendFailure::PortClosed => Some(Note::PortClosed),
                    SendFailure::NoRoute => Some(Note::NoRoute),
                    SendFailure::Blocked => Some(Note::Blocked),
                    _ => None,
                });
                return Ok(());
            }
        };
        self.findings.notes.extend(note);
        if refused && let Some(probe) = self.ledger.retract() {
            self.loss_counts[0] -= u64::from(probe.loss_count.is_some());
            self.due = probe.at;
        }
        self.ledger.withdraw_above(self.limits.mtu);
        self.replan();
        check_size(&self.limits)
    }

    /// Ends the test. `own_port` gives the sender's interface with an index, for the last link back.
    pub fn finish(mut self, own_port: impl FnMut(u32) -> Port) -> Report {
        let paths = self.findings.paths(self.target.ip(), own_port);
        let (suspects, notes) = (localise::suspects(&paths), &self.findings.notes);
        let Ledger { sent, received, late, duplicates, unexpected, .. } = self.ledger;
        Report {
            schema: SCHEMA,
            target: self.target.ip(),
            port: self.target.port(),
            verdict: localise::verdict(&paths, &suspects, notes.contains(&Note::LoneAlarm)),
            sent,
            received,
            late,
            duplicates,
            unexpected,
            rtt_ms: self.round_trips.milliseconds(),
            suspects,
            paths,
            notes: notes.iter().map(Note::to_string).collect(),
        }
    }

    fn exploring_layout(&self, with_trace: bool) -> Layout {
        Plan::new(self.hops, &[], self.shape.filter(|_| with_trace), &self.limits)
            .layouts
            .swap_remove(0)
    }

    fn start_measuring(&mut self, headers_are_dropped: bool) {
        if headers_are_dropped && self.shape.take().is_some() {
            self.findings.notes.insert(Note::HeadersDropped);
        }
        self.phase = Phase::Measuring;
        self.replan();
    }

    fn replan(&mut self) {
        self.plan = full_plan(self.hops, self.shape, &self.limits);
    }
}

fn full_plan(hops: [usize; 2], shape: Option<Shape>, limits: &Limits) -> Plan {
    Plan::new(hops, &[List::Delay, List::Loss, List::Bandwidth], shape, limits)
}

fn check_size(limits: &Limits) -> Result<(), Error> {
    let (smallest, mtu) = (limits.smallest(), limits.mtu);
    match limits.size {
        Some(size) if !(smallest..=mtu).contains(&size) => Err(Error::Setting(format!(
            "the size is {size}, but on this path it must be from {smallest} to {mtu} octets"
        ))),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests;
