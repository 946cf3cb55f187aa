//! The sender: it explores the path, sends probes sized for it, and reports.
//!
//! This file has the state and what is sent; `receive.rs` takes the replies, and `summary.rs` reports.

mod compose;
mod explore;
mod hop_data;
mod inquiry;
mod ledger;
mod marker;
mod note;
mod paths;
mod plan;
mod receive;
mod reply;
mod residual;
mod scout;
mod settings;
mod silence;
mod split;
mod summary;
mod trail;

use std::net::SocketAddr;
use std::time::Duration;

use bertrace_wire::Timestamp;
use bertrace_wire::ioam::Shape;
use bertrace_wire::lists::List;
use bertrace_wire::marks::Marks;
use bertrace_wire::options::EMPTY_HEADER;
use bertrace_wire::stamp::Origin;
use compose::{Composer, Purpose, Recipe};
use explore::{Exploration, Features};
use ledger::{Ledger, Sent, State};
use marker::Marker;
pub use marker::Marking;
use note::Note;
use plan::{Layout, Plan};
use receive::Results;
use scout::Scout;
pub use settings::{AccessSettings, Inquiry, ResidualSettings, SenderSettings};
use silence::Unanswered;

use crate::hops::{MAX_HOPS, advice, corruption, delays, evidence, localise, meters};
use crate::{ClockQuality, Error, Now, Outgoing};

/// The length assumed until a reply shows the real one.
const GUESSED_HOPS: [usize; 2] = [16; 2];
/// Where only a UDP checksum can protect the hops' entries, one probe in this many has it. The
/// number shares no factor with the four readings that take turns.
const CHECKSUM_TURN: u32 = 3;

/// Timers fire about this late, which a fast test makes up for.
const CATCH_UP: Duration = Duration::from_micros(100);

/// What a sender wants next.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    /// Send the probe, and ask again.
    Send,
    /// Ask again after this long, or after a reply.
    Wait(Duration),
    /// Call [`Sender::report`].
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

/// An endless test explores again after this many rounds, in case the path has come to carry more.
const ROUNDS_PER_EXPLORATION: u32 = 100;

/// How far a reflector goes along with measuring residual BER.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Support {
    /// It is not asked to, or does not count.
    None,
    /// Probes need a UDP checksum.
    Shielded,
    /// Probes go without, and no reply has shown yet whether it knows the payload check.
    Open,
    /// It does not.
    Unchecked,
    /// It does.
    Checked,
}

impl Support {
    fn wanted(settings: &SenderSettings) -> Self {
        match (settings.measures_residual(), settings.residual.zero_checksum) {
            (false, _) => Self::None,
            (true, false) => Self::Shielded,
            (true, true) => Self::Open,
        }
    }
}

/// One flow of a test against one reflector.
#[derive(Debug)]
pub struct Sender {
    settings: SenderSettings,
    target: SocketAddr,
    clock: ClockQuality,
    composer: Composer,
    /// `None` once it is clear that the path, or this process, cannot carry a trace.
    shape: Option<Shape>,
    /// `None` if no probe is to be marked.
    marker: Option<Marker>,
    support: Support,
    hops: [usize; 2],
    plan: Plan,
    /// How many probes have taken a turn among the plan's layouts.
    turns: usize,
    /// `None` once the counted probes have begun.
    exploration: Option<Exploration>,
    /// When the next probe is to be sent.
    due: Duration,
    is_stopped: bool,
    /// The rounds since the path was explored.
    rounds: u32,
    scout: Scout,
    ledger: Ledger,
    unanswered: Unanswered,
    /// The probes sent, and the replies received, that carried the Loss TLV.
    loss_counts: [u64; 2],
    results: Results,
}

impl Sender {
    /// A test against `target`, on a path that is believed to carry IP packets of `mtu` octets.
    pub fn new(settings: SenderSettings, target: SocketAddr, mtu: usize) -> Result<Self, Error> {
        settings.validate()?;
        if settings.marking.is_on() && !target.is_ipv6() {
            return Err(Error::Setting("Direct Export and alternate marking need IPv6".into()));
        }
        let marker = settings.marking.is_on().then(Marker::default);
        let composer = Composer::new(target.is_ipv6(), mtu);
        composer.check_size(&settings)?;
        let shape = settings.shape().filter(|_| target.is_ipv6());
        let support = Support::wanted(&settings);
        Ok(Self {
            plan: Plan::new(
                GUESSED_HOPS,
                settings.lists(),
                shape,
                marker.is_some(),
                &composer.limits(&settings),
            ),
            settings,
            target,
            clock: ClockQuality::default(),
            composer,
            shape,
            marker,
            support,
            hops: GUESSED_HOPS,
            turns: 0,
            exploration: Some(Exploration::default()),
            due: Duration::ZERO,
            is_stopped: false,
            rounds: 0,
            scout: Scout::default(),
            ledger: Ledger::default(),
            unanswered: Unanswered::default(),
            loss_counts: [0; 2],
            results: Results::default(),
        })
    }

    /// Tells it how good its clock is.
    pub fn set_clock(&mut self, clock: ClockQuality) {
        self.clock = clock;
    }

    /// Says what to do at `now`. For [`Action::Send`] it has put the probe into `probe`.
    pub fn poll(&mut self, now: Now, probe: &mut Outgoing) -> Action {
        self.watch_silence(now.elapsed);
        let timer =
            self.settings.access.and_then(|access| self.results.answers.access.timer(&access));
        let has_more = self.ledger.sent < self.settings.count.into();
        if self.is_stopped {
            return Action::Done;
        } else if timer.is_some_and(|(expires, repeats)| repeats && expires <= now.elapsed) {
            self.send_access_report(now, probe);
            return Action::Send;
        } else if let Some(ttl) = self.scout.poll(now.elapsed, has_more) {
            self.send_scout(ttl, probe);
            return Action::Send;
        } else if !has_more || now.elapsed < self.due {
            let last_reply = || self.ledger.last_waiting().map(|at| at + self.settings.timeout);
            let times = [
                if has_more { Some(self.due) } else { last_reply() },
                timer.map(|(expires, _)| expires),
                self.scout.deadline(has_more, self.results.patience(self.settings.timeout)),
            ];
            let waits = times.into_iter().flatten().filter(|&time| time > now.elapsed);
            return waits
                .min()
                .map_or(Action::Done, |time| Action::Wait(time.saturating_sub(now.elapsed)));
        }
        if self
            .exploration
            .is_some_and(|exploration| exploration.gives_up(now.elapsed, self.settings.timeout))
        {
            self.start_measuring();
            if self.settings.find_addresses && self.results.trails.is_empty() {
                self.scout.search_blindly(now.elapsed);
            }
        }
        if self.exploration.is_some() {
            self.send_exploring(now, probe);
        } else {
            self.send_counted(now, probe);
        }
        Action::Send
    }

    /// Starts a new round of an endless test. The next report has the hops, times and verdict of
    /// that round alone, while its counts of probes and bits go on.
    pub fn start_round(&mut self, now: Now) {
        self.rounds += 1;
        if (self.results.trails.is_empty() || self.rounds >= ROUNDS_PER_EXPLORATION)
            && self.exploration.is_none()
        {
            let may_trace =
                self.target.is_ipv6() && !self.results.notes.contains(&Note::NoRawPermission);
            self.results.notes.retain(|&note| note == Note::NoRawPermission);
            (self.shape, self.support) =
                (self.settings.shape().filter(|_| may_trace), Support::wanted(&self.settings));
            (self.exploration, self.rounds) = (Some(Exploration::new(now.elapsed)), 0);
        }
        self.results.start_round(&self.settings);
    }

    /// Takes the time at which the probe with this [`Outgoing::ticket`] really left.
    pub fn handle_sent(&mut self, ticket: u32, unix_nanos: u64) {
        if let Some(probe) = self.ledger.get(ticket) {
            probe.left = Timestamp::from_unix_nanos(unix_nanos);
        }
    }

    /// Takes word that a probe did not get through. `refused` says that it is the one from the
    /// latest [`Sender::poll`], and never left the host.
    pub fn handle_failure(&mut self, failure: SendFailure, refused: bool) -> Result<(), Error> {
        let notes = &mut self.results.notes;
        match failure {
            SendFailure::NoRawPermission if self.marker.is_some() => {
                return Err(Error::Setting(
                    "Direct Export and alternate marking need root or CAP_NET_RAW".into(),
                ));
            }
            SendFailure::NoRawPermission => {
                notes.extend(self.shape.take().map(|_| Note::NoRawPermission))
            }
            SendFailure::TooBig(mtu) if mtu < self.composer.mtu => self.composer.mtu = mtu,
            // Nothing can be done about the rest, so their probes count as sent and lost.
            other => {
                notes.extend(match other {
                    SendFailure::PortClosed => Some(Note::PortClosed),
                    SendFailure::NoRoute => Some(Note::NoRoute),
                    SendFailure::Blocked => Some(Note::Blocked),
                    _ => None,
                });
                return Ok(());
            }
        }
        if refused && let Some(probe) = self.ledger.retract() {
            self.loss_counts[0] -= u64::from(probe.loss_count.is_some());
            self.due = probe.at;
        }
        let before = self.ledger.sent;
        self.ledger.withdraw_above(self.composer.mtu);
        if self.ledger.sent < before {
            self.results.split.interrupt();
        }
        self.replan();
        self.composer.check_size(&self.settings)
    }

    fn origin(&self, now: Now) -> Origin {
        let format = self.settings.format;
        Origin {
            sequence: self.ledger.next_sequence,
            sent: self.clock.timestamp(format, now.unix_nanos),
            estimate: self.clock.estimate(format),
        }
    }

    fn send_exploring(&mut self, now: Now, probe: &mut Outgoing) {
        let origin = self.origin(now);
        let features = self.exploration.unwrap_or_default().features();
        let (layout, zero_checksum) =
            (self.exploring_layout(features.trace), features.zero_checksum && self.is_open());
        let recipe = Recipe {
            origin,
            purpose: Purpose::Exploring,
            marks: Marks::default(),
            layout: &layout,
            zero_checksum,
            with_access_report: false,
        };
        let sent = self.send(&recipe, false, now, probe);
        if let Some(exploration) = &mut self.exploration {
            self.due = now.elapsed + exploration.add_probe(sent.features());
        }
    }

    fn send_counted(&mut self, now: Now, probe: &mut Outgoing) {
        // After a hold-up, keep the pace from here on instead of sending a burst.
        self.due = (self.due + self.settings.interval).max(now.elapsed.saturating_sub(CATCH_UP));
        let origin = self.origin(now);
        let has_hop_data = !self.settings.lists().is_empty() || self.shape.is_some();
        let (purpose, gives_hop_data) = match self.support {
            Support::None => (Purpose::Plain, true),
            Support::Unchecked if has_hop_data && origin.sequence.is_multiple_of(CHECKSUM_TURN) => {
                (Purpose::Plain, true)
            }
            support => (Purpose::Residual, support != Support::Unchecked),
        };
        let layout = if gives_hop_data {
            &self.plan.layouts[self.turns % self.plan.layouts.len()]
        } else {
            &self.plan.base
        }
        .clone();
        self.turns += usize::from(gives_hop_data);
        let with_access_report = !self.results.answers.access.was_sent();
        let recipe = Recipe {
            origin,
            purpose,
            marks: self
                .marker
                .as_mut()
                .map(|marker| marker.next(&self.settings, now.unix_nanos))
                .unwrap_or_default(),
            layout: &layout,
            zero_checksum: self.is_open(),
            with_access_report,
        };
        let sent = self.send(&recipe, true, now, probe);
        let notes = &mut self.results.notes;
        notes.extend(self.plan.is_cut.then_some(Note::ListsCut));
        notes.extend(
            (purpose == Purpose::Residual && sent.padding == 0).then_some(Note::NoRoomForPadding),
        );
        notes.extend((has_hop_data && !gives_hop_data).then_some(Note::ProbesAlternate));
    }

    /// Routers may hash a packet with a Hop-by-Hop header differently, so it has one if the probes do.
    fn send_scout(&self, ttl: u8, probe: &mut Outgoing) {
        probe.clear();
        probe.payload.extend(self.scout.payload(ttl, self.settings.ssid));
        if self.plan.has_header {
            probe.hop_by_hop.extend(EMPTY_HEADER);
        }
        (probe.hop_limit, probe.traffic_class) = (Some(ttl), self.settings.traffic_class);
        probe.by_member = self.settings.micro_session.is_some();
    }

    fn send_access_report(&mut self, now: Now, probe: &mut Outgoing) {
        let (origin, layout) = (self.origin(now), &Layout::default());
        let recipe = Recipe {
            origin,
            purpose: Purpose::Plain,
            marks: Marks::default(),
            layout,
            zero_checksum: false,
            with_access_report: true,
        };
        self.send(&recipe, false, now, probe);
    }

    fn send(&mut self, recipe: &Recipe, counted: bool, now: Now, probe: &mut Outgoing) -> Sent {
        let (size, padding) = self.composer.compose(&self.settings, recipe, probe);
        probe.ticket = Some(recipe.origin.sequence);
        if let Some(access) = self.settings.access.filter(|_| recipe.with_access_report) {
            self.results.answers.access.arm(now.elapsed, &access);
        }
        let has_loss_list = recipe.layout.has(List::Loss);
        self.loss_counts[0] += u64::from(has_loss_list);
        let sent = Sent {
            at: now.elapsed,
            timestamp: recipe.origin.sent,
            left: Timestamp::from_unix_nanos(now.unix_nanos),
            size,
            counted,
            ordinal: self.ledger.ordinal + u64::from(counted),
            has_header: !probe.hop_by_hop.is_empty(),
            identifies: counted && self.plan.identifies(recipe.layout),
            zero_checksum: probe.zero_checksum,
            padding,
            marks: recipe.marks,
            loss_count: has_loss_list.then_some(self.loss_counts[0]),
            state: State::Waiting,
        };
        self.ledger.record(sent, self.settings.timeout);
        sent
    }

    fn is_open(&self) -> bool {
        matches!(self.support, Support::Open | Support::Unchecked | Support::Checked)
    }

    fn exploring_layout(&self, with_trace: bool) -> Layout {
        let lists: Vec<_> =
            self.settings.lists().iter().copied().filter(|&list| list == List::Errors).collect();
        let limits = self.composer.exploring_limits(&self.settings);
        Plan::new(
            self.hops,
            &lists,
            self.shape.filter(|_| with_trace),
            with_trace && self.marker.is_some(),
            &limits,
        )
        .layouts
        .swap_remove(0)
    }

    /// Takes note of a reply while the path is being explored.
    fn explore(&mut self, answered: &Sent, now: Now) {
        let Some(mut exploration) = self.exploration else { return };
        exploration.add_reply(answered.features());
        self.exploration = Some(exploration);
        if exploration.is_done(Features {
            trace: self.exploring_layout(true).has_header(),
            zero_checksum: self.is_open(),
        }) {
            self.start_measuring();
            self.due = now.elapsed;
        }
    }

    fn start_measuring(&mut self) {
        let Some(exploration) = self.exploration.take() else { return };
        let (dropped, could_trace) =
            (exploration.dropped(), self.exploring_layout(true).has_header());
        if dropped.trace && self.marker.is_some() {
            // The marks stay, since they show where such probes end.
            self.results.notes.insert(Note::MarksDropped);
        } else if dropped.trace && could_trace {
            self.shape = None;
            self.results.notes.insert(Note::HeadersDropped);
        }
        if self.is_open() && !exploration.passes_zero_checksum() {
            self.support = Support::Shielded;
            self.results.notes.extend(dropped.zero_checksum.then_some(Note::ZeroChecksumDropped));
        }
        self.replan();
    }

    fn replan(&mut self) {
        self.plan = Plan::new(
            self.hops,
            self.settings.lists(),
            self.shape,
            self.marker.is_some(),
            &self.composer.limits(&self.settings),
        );
    }
}

impl Sent {
    fn features(&self) -> Features {
        Features { trace: self.has_header, zero_checksum: self.zero_checksum }
    }
}

#[cfg(test)]
mod tests;
