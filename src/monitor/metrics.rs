//! A monitor's metrics.

use std::time::Instant;

use bertrace_probe::report::{Ber, Direction};

use super::fleet::{Fleet, LinkState, TargetState};
use crate::metrics::{Metric, Page};
use crate::view::name_of;

const BER: [Metric; 2] = [
    ("link_ber", "The delivered BER, if errors were seen."),
    ("link_ber_bound", "Its 95 % upper bound, if none were."),
];
const PRE_FEC_BER: [Metric; 2] = [
    ("link_pre_fec_ber", "The BER before FEC, if errors were seen."),
    ("link_pre_fec_ber_bound", "Its 95 % upper bound, if none were."),
];

impl Fleet {
    pub fn fill(&self, page: &mut Page, now: Instant) {
        page.add(
            ("monitor_uptime_seconds", "The time since the monitor started."),
            &[],
            (now - self.started).as_secs_f64(),
        );
        page.add(
            ("monitor_links_left_out_total", "How often a link found no room under --max-links."),
            &[],
            self.left_out as f64,
        );
        page.add(
            ("monitor_reload_successful", "Whether the file could be used when it was last read."),
            &[],
            f64::from(self.is_reloaded),
        );
        self.targets.iter().for_each(|(name, state)| target(page, name, state));
        self.links
            .iter()
            .for_each(|(key, state)| link(page, key, state, self.condition(state, now)));
    }
}

fn target(page: &mut Page, name: &str, state: &TargetState) {
    let (label, counts) =
        (("target", name), state.counts.map(|count| count.map(|count| count as f64)));
    page.add(
        ("target_up", "Whether replies came in the last round."),
        &[label],
        state.is_up().map(f64::from),
    );
    page.add(
        ("target_verdict", "1 for the verdict of the last round."),
        &[label, ("verdict", &name_of(state.verdict))],
        1.0,
    );
    page.add(
        ("target_silent_flows", "The flows that get no replies, while others do."),
        &[label],
        state.silent_flows as f64,
    );
    page.add(("target_paths", "The paths that the last round took."), &[label], state.paths as f64);
    page.add(
        ("target_rtt_seconds", "The mean round trip of the last round."),
        &[label],
        state.rtt_ms.map(|rtt| rtt.mean / 1e3),
    );
    page.add(("target_probes_total", "Probes sent."), &[label], counts[0]);
    page.add(("target_replies_total", "Probes answered in time."), &[label], counts[1]);
    for (direction, counts) in Direction::BOTH.into_iter().zip(counts[2..].chunks(2)) {
        let labels = [label, ("direction", &direction.to_string())];
        page.add(
            ("target_padding_compared_total", "Bits of padding that were compared."),
            &labels,
            counts[0],
        );
        page.add(
            ("target_padding_errors_total", "Those of them that were wrong."),
            &labels,
            counts[1],
        );
    }
}

fn link(page: &mut Page, key: &str, state: &LinkState, (is_current, is_congested): (bool, bool)) {
    for (cause, alarm) in &state.alarms {
        let labels =
            [("link", key), ("from", &alarm.ends[0]), ("to", &alarm.ends[1]), ("cause", cause)];
        page.add(("link_alarm", "1 while the link is blamed."), &labels, 1.0);
        page.add(("link_frame_loss_ratio", "The share of 1500-octet packets that a blamed link is expected to lose or corrupt."), &labels, alarm.frame_loss);
    }
    let (labels, hop) =
        ([("link", key), ("from", &state.ends[0]), ("to", &state.ends[1])], &state.hop);
    page.add(
        ("link_measured", "Whether the link has a current reading."),
        &labels,
        f64::from(is_current && hop.is_measured()),
    );
    page.add(
        ("link_probes_total", "Probes sent into the link."),
        &labels,
        state.loss.map(|loss| loss.sent as f64),
    );
    page.add(
        ("link_probes_lost_total", "Those of them that were lost on it."),
        &labels,
        state.loss.map(|loss| loss.lost as f64),
    );
    if !is_current {
        return;
    }
    let figure = |ber: Option<Ber>| ber.map(|ber| (ber.value, ber.bound));
    page.add_ber(BER, &labels, figure(hop.ber.filter(|_| !hop.is_unbounded())));
    page.add_ber(PRE_FEC_BER, &labels, figure(hop.pre_fec_ber));
    page.add(
        ("link_utilisation_ratio", "The share of its speed in use."),
        &labels,
        hop.utilisation,
    );
    page.add(
        ("link_delay_seconds", "The mean one-way delay of the last round."),
        &labels,
        hop.delay_ms.map(|delay| delay.mean / 1e3),
    );
    page.add(
        ("link_congested", "Whether it loses probes under high load, with no errors."),
        &labels,
        hop.loss.map(|_| f64::from(is_congested)),
    );
}
