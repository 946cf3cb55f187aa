//! Samples of one port in, its [`Reading`] out. It reads no counter and no clock.

mod carrier;
mod delivered;
mod doubt;
mod fec_outlook;
mod hold;
mod input;
mod lanes;
mod light;
mod link_change;
mod memory;
mod onset;
mod series;
mod traffic;
mod trend;

use std::ffi::{OsStr, OsString};
use std::sync::Arc;
use std::time::Duration;

use carrier::{Carrier, LinkPhase};
use delivered::delivered;
use doubt::{Doubts, Watches};
use fec_outlook::FecOutlook;
use hold::HeldAlarm;
use input::Input;
use lanes::Lanes;
use light::Light;
use link_change::{Change, ChangeDetector, Properties};
use memory::{Memory, NewEvents};
use onset::OnsetWatch;
pub(crate) use onset::count_ports_together;
use series::{Series, Timing};
use traffic::Traffic;

use crate::estimate::LONGEST_CACHE;
use crate::settings::Policy;
use crate::{
    Caveat, Duplex, FLAP_LOSSES, Fec, Missing, Module, PortHistory, Reading, Sample, Settings,
    Warnings,
};

/// A CRC counter is known to work once it has been above zero in this many polls in a row.
const POLLS_FOR_PROOF: u8 = 2;

/// Turns the samples of one port into its BER, its alarms and its history.
#[derive(Debug, Clone)]
pub struct PortEstimator {
    name: OsString,
    policy: Policy,
    timing: Timing,
    changes: ChangeDetector,
    carrier: Carrier,
    link: LinkState,
    faults: Faults,
    light: Light,
    has_error_counters: bool,
    /// The polls in a row with a CRC counter above zero. It stays once it is [`POLLS_FOR_PROOF`].
    polls_with_crc_errors: u8,
    /// The time of the latest sample.
    last_sample: Option<Duration>,
    /// When a sample last had another time than the one before.
    renewed: Option<Duration>,
}

/// What starts afresh when the link comes up with another speed or FEC mode.
#[derive(Debug, Clone)]
struct LinkState {
    fec: Option<Fec>,
    /// Whether the FEC counters are all zero, and nobody vouches for them. Some drivers report zeros
    /// while FEC is off, or if the firmware does not count.
    fec_is_unproven: bool,
    duplex: Option<Duplex>,
    /// The speed in the last poll.
    speed: Option<u32>,
    lanes: Lanes,
    fec_outlook: FecOutlook,
    watches: Watches,
    traffic_is_partial: bool,
    rx: Traffic,
    tx: Traffic,
}

impl LinkState {
    fn new(timing: Timing) -> Self {
        Self {
            fec: None,
            fec_is_unproven: false,
            duplex: None,
            speed: None,
            lanes: Lanes::default(),
            fec_outlook: FecOutlook::default(),
            watches: Watches::default(),
            traffic_is_partial: false,
            rx: Traffic::new(timing.window),
            tx: Traffic::new(timing.window),
        }
    }
}

/// What outlasts the link: the port's errors, its alarms and its history.
#[derive(Debug, Clone)]
struct Faults {
    crc: Series,
    post_fec: Series,
    pre_fec: Series,
    delivered_alarm: HeldAlarm,
    pre_fec_alarm: HeldAlarm,
    flapping: HeldAlarm,
    memory: Memory,
    onset: OnsetWatch,
}

impl Faults {
    fn new(timing: Timing) -> Self {
        Self {
            crc: Series::new(timing),
            post_fec: Series::new(timing),
            pre_fec: Series::new(timing),
            delivered_alarm: HeldAlarm::default(),
            pre_fec_alarm: HeldAlarm::default(),
            flapping: HeldAlarm::default(),
            memory: Memory::new(),
            onset: OnsetWatch::default(),
        }
    }

    fn update_alarms(&mut self, now: Duration) {
        self.delivered_alarm.update(now, self.crc.alarm() || self.post_fec.alarm());
        self.pre_fec_alarm.update(now, self.pre_fec.alarm());
        self.flapping.update(now, self.memory.recent_carrier_losses(now) >= FLAP_LOSSES);
    }

    /// Goes on without FEC. No clean codeword can end an alarm then, so clean frames must.
    fn end_fec(&mut self, timing: Timing) {
        if self.post_fec.alarm() {
            self.crc.raise_alarm();
        }
        self.post_fec = Series::new(timing);
        self.pre_fec = Series::new(timing);
    }
}

impl PortEstimator {
    /// An estimator with the windows of `settings`, and its rules for the interface called `name`.
    pub fn new(settings: &Settings, name: &OsStr) -> Self {
        let timing = Timing::new(settings);
        Self {
            name: name.into(),
            policy: settings.policy(name),
            timing,
            changes: ChangeDetector::default(),
            carrier: Carrier::default(),
            link: LinkState::new(timing),
            faults: Faults::new(timing),
            light: Light::default(),
            has_error_counters: false,
            polls_with_crc_errors: 0,
            last_sample: None,
            renewed: None,
        }
    }

    /// Forgets the port's errors, alarms and history, as after a repair. A counter that has moved
    /// is still known to work.
    pub fn clear(&mut self) {
        self.faults = Faults::new(self.timing);
        self.carrier.forget_totals();
        self.link.lanes = Lanes::default();
        self.link.fec_outlook = FecOutlook::default();
        self.light.forget_past();
    }

    /// Takes other windows and rules, and keeps its evidence and alarms. If `source_changed`, later
    /// totals are not compared with earlier ones.
    pub fn reconfigure(&mut self, settings: &Settings, source_changed: bool) {
        self.timing = Timing::new(settings);
        self.policy = settings.policy(&self.name);
        let faults = &mut self.faults;
        for series in [&mut faults.crc, &mut faults.post_fec, &mut faults.pre_fec] {
            series.reconfigure(self.timing, source_changed);
        }
        let link = &mut self.link;
        for traffic in [&mut link.rx, &mut link.tx] {
            traffic.reconfigure(self.timing.window, source_changed);
        }
        if source_changed {
            link.lanes = Lanes::default();
            link.fec_outlook = FecOutlook::default();
            link.watches = Watches::default();
            self.carrier.forget_totals();
        }
    }

    /// Follows a change of name. The history stays, and the new name's rules apply.
    pub(crate) fn rename(&mut self, settings: &Settings, name: &OsStr) {
        if self.name != name {
            self.name = name.into();
            self.policy = settings.policy(name);
        }
    }

    /// Takes the poll at time `now`, or the reason why it failed.
    pub fn update(&mut self, now: Duration, sample: Result<Sample, Missing>) -> Reading {
        self.update_with_module(now, sample, None)
    }

    /// The same, with a `module` that comes from elsewhere than the counters.
    pub(crate) fn update_with_module(
        &mut self,
        now: Duration,
        mut sample: Result<Sample, Missing>,
        module: Option<Module>,
    ) -> Reading {
        let own_module = sample.as_mut().ok().and_then(|sample| sample.module.take());
        let module = module.or(own_module.map(|module| *module));
        if self.light.update(now, module, self.timing.stale_after) {
            // The errors were those of the module that has been taken out.
            self.clear();
        }
        let carrier = sample.as_ref().ok().map(|sample| self.carrier.update(now, sample));
        let phase = carrier.map_or(LinkPhase::Up, |carrier| carrier.phase);
        if let Ok(sample) = &sample
            && self.last_sample.replace(sample.at).is_some_and(|last| last != sample.at)
        {
            self.renewed = Some(now);
        }
        let mut completed = sample.and_then(|sample| self.complete(sample));
        let doubts = match &mut completed {
            Ok(sample) => self.link.watches.update(sample, phase != LinkPhase::Up),
            Err(_) => Doubts::default(),
        };
        let sample = completed.as_ref().map_err(Clone::clone);

        let faults = &mut self.faults;
        if doubts.blocks_start_afresh {
            faults.post_fec.restart(now);
            faults.pre_fec.restart(now);
        }
        let delivered = self.policy.delivered;
        let pre_fec = self.policy.pre_fec(self.link.fec.and_then(Fec::limit).unwrap_or_default());
        let inputs =
            |of: fn(&Sample, &Doubts) -> _| sample.clone().and_then(|sample| of(sample, &doubts));
        let new_events = NewEvents {
            crc_errors: faults.crc.update(now, inputs(Input::crc), phase, delivered),
            failed_blocks: faults.post_fec.update(now, inputs(Input::post_fec), phase, delivered),
            carrier_losses: carrier.map_or(0, |carrier| carrier.losses),
        };
        faults.pre_fec.update(now, inputs(Input::pre_fec), phase, pre_fec);
        faults.memory.add(now, new_events);
        faults.update_alarms(now);
        if let Ok(sample) = sample {
            self.update_link(now, sample);
        }

        let mut reading = self.reading(now);
        reading.driver = completed.ok().and_then(|sample| sample.driver);
        if phase == LinkPhase::Down {
            reading.delivered = Err(Missing::LinkDown);
            reading.pre_fec = Err(Missing::LinkDown);
        }
        let is_early = |ber: &_| matches!(ber, Err(Missing::Starting | Missing::Unconfirmed));
        reading.is_settling = (is_early(&reading.delivered) || is_early(&reading.pre_fec))
            && self.renewed.is_some_and(|renewed| now.saturating_sub(renewed) <= LONGEST_CACHE);
        self.light.follow_link(now, phase != LinkPhase::Up, reading.anomalous());
        self.add_trends(now, &mut reading);
        reading
    }

    /// Adds what follows from setting `reading` against the port's past.
    fn add_trends(&mut self, now: Duration, reading: &mut Reading) {
        reading.optics = self.light.optics(now).map(Arc::new);
        reading.warnings = Warnings {
            fading: self.light.fading(now),
            shrinking_margin: self.link.fec_outlook.shrinking_margin(now, reading),
            fec_tail: self.link.fec_outlook.tail(now, reading),
        };
        reading.onset = self.faults.onset.update(now, reading);
    }

    fn update_link(&mut self, now: Duration, sample: &Sample) {
        if sample.down {
            return;
        }
        let link = &mut self.link;
        link.duplex = sample.duplex.or(link.duplex);
        // A speed that only one poll has shown may be a wrong read.
        if let Some(speed) = sample.speed
            && link.speed == sample.speed
        {
            self.faults.memory.add_speed(now, speed);
        }
        link.speed = sample.speed;
        link.traffic_is_partial = sample.frames.is_some_and(|frames| frames.traffic_is_partial);
        link.rx.update(now, sample, sample.rx_bytes);
        link.tx.update(now, sample, sample.tx_bytes);
    }

    /// Completes `sample` with what is known of the link, if it is a sample of that link.
    fn complete(&mut self, mut sample: Sample) -> Result<Sample, Missing> {
        self.has_error_counters |= sample.frames.is_some() || !sample.fec_counters.is_empty();
        if sample.down && !self.carrier.has_been_up() {
            return Err(Missing::LinkDown);
        }
        let change = self.changes.update(&sample);
        if change == Change::Suspected {
            return Err(Missing::Starting);
        }
        if change == Change::Confirmed {
            self.link = LinkState::new(self.timing);
        }
        sample.at = self.carrier.uptime(&sample);
        if !sample.down {
            self.link.lanes.update(&sample, self.timing.window);
            self.link.fec_outlook.add_histogram(&sample, self.timing.max_window);
            self.resolve_fec(&sample);
        }
        let has_fec = self.link.fec != Some(Fec::Off) && !sample.fec_counters.is_empty();
        if change == Change::Confirmed && !has_fec {
            self.faults.end_fec(self.timing);
        }
        self.prove_crc_counter(&mut sample);
        sample.speed = self.changes.properties().speed;
        sample.fec = self.link.fec;
        Ok(sample)
    }

    /// Drops the doubt about an unknown driver's counter if that has ever moved.
    fn prove_crc_counter(&mut self, sample: &mut Sample) {
        let Some(frames) = &mut sample.frames else { return };
        if self.polls_with_crc_errors < POLLS_FOR_PROOF {
            let has_errors = frames.crc_errors > 0;
            self.polls_with_crc_errors =
                if has_errors { self.polls_with_crc_errors + 1 } else { 0 };
        } else if frames.caveat == Some(Caveat::UnknownDriver) {
            frames.caveat = None;
        }
    }

    /// Works out which FEC code the link uses.
    fn resolve_fec(&mut self, sample: &Sample) {
        let properties = self.changes.properties();
        let counters = &sample.fec_counters;
        // A port that has FEC counters and names no mode is taken to use Reed-Solomon.
        let implied = (!counters.is_empty()).then_some(Fec::Rs);
        if implied.is_some() {
            let is_trusted =
                properties.fec.or(self.policy.fec).is_some() && !sample.doubts_fec_zeros;
            self.link.fec_is_unproven = !is_trusted && counters.totals().all(|total| total == 0);
        }
        let fec = match properties.fec {
            None | Some(Fec::Rs) => {
                // The NIC has not said which code it uses. The operator's setting counts first, then
                // a code that earlier polls have worked out, and then whatever else is known.
                let resolved = self.link.fec.filter(|fec| matches!(fec, Fec::Rs528 | Fec::Rs544));
                let best_first =
                    [self.policy.fec, resolved, properties.fec, self.link.fec, implied];
                best_first.into_iter().flatten().next()
            }
            reported => reported,
        };
        let most_symbols = counters.histogram.iter().map(|bin| bin.high).max();
        self.link.fec = fec.map(|fec| {
            fec.resolve(properties.speed, properties.lanes, most_symbols)
                .resolve_by_lanes(properties.speed, self.link.lanes.in_use())
        });
    }

    fn reading(&self, now: Duration) -> Reading {
        let Self { link, faults, .. } = self;
        let Properties { speed, fec: reported_fec, .. } = self.changes.properties();
        let crc = faults.crc.ber(now);
        let fec_ber = |series: &Series| match reported_fec {
            None if link.fec_is_unproven => Err(Missing::NoFecCounters),
            Some(fec) if link.fec_is_unproven && fec != Fec::Off => Err(Missing::UnprovenFec),
            _ => series.ber(now),
        };
        let post_fec = fec_ber(&faults.post_fec);
        let mut pre_fec = fec_ber(&faults.pre_fec);
        if let Ok(pre_fec) = &mut pre_fec
            && post_fec.as_ref().is_ok_and(|ber| ber.errors > 0)
        {
            // The wrong bits in an uncorrectable codeword are in no counter.
            pre_fec.caveat = Some(Caveat::AtLeast);
        }
        let since = now.saturating_sub(self.timing.stale_after);
        let alarms = [faults.delivered_alarm, faults.pre_fec_alarm, faults.flapping];
        Reading {
            speed,
            fec: link.fec.filter(|_| !link.fec_is_unproven || reported_fec.is_some()),
            crc_drops: crc.as_ref().ok().map(|ber| ber.errors),
            delivered: delivered(crc, post_fec, faults.crc.alarm() && !faults.post_fec.alarm()),
            delivered_alarm: faults.delivered_alarm.is_raised(),
            pre_fec_alarm: faults.pre_fec_alarm.is_raised(),
            flapping: faults.flapping.is_raised(),
            alarm_is_held: alarms.iter().any(HeldAlarm::is_held),
            has_error_counters: self.has_error_counters,
            traffic_is_partial: link.traffic_is_partial,
            has_carrier: self.carrier.has_carrier(),
            duplex: link.duplex,
            earlier_speed: speed.and_then(|speed| faults.memory.earlier_speed(now, speed)),
            history: self.history(now),
            worst_lane: link.lanes.worst().filter(|_| pre_fec.is_ok()),
            pre_fec,
            utilisation: [link.rx.utilisation(speed, since), link.tx.utilisation(speed, since)],
            ioam_ber: self.policy.ioam_ber,
            ..Reading::missing(self.name.clone(), Missing::Starting)
        }
    }

    /// The history, without the counts that no counter stands behind.
    fn history(&self, now: Duration) -> PortHistory {
        let faults = &self.faults;
        let counts_errors = faults.crc.has_proven_counter()
            || faults.post_fec.has_proven_counter() && !self.link.fec_is_unproven;
        let mut history = faults.memory.history(now);
        history.errors = history.errors.filter(|errors| counts_errors || errors.day > 0);
        if self.carrier.has_carrier().is_none() {
            history.carrier_losses = None;
        }
        history
    }
}
