//! The metrics of `bertrace transit`, `bertrace reflect` and `bertrace collect`.

use bertrace_counters::text::printable;
use bertrace_counters::{Ber, Missing, Reading};
use bertrace_probe::ServerCounts;
use bertrace_transit::{ExportCounts, Tally};

use super::{Metric, Page};

/// Those with an alarm, and then those with a reading, go first.
const MAX_INTERFACES: usize = 1024;

const BER: [Metric; 2] = [
    ("interface_ber", "The delivered BER, if errors were seen."),
    ("interface_ber_bound", "Its 95 % upper bound, if none were."),
];
const PRE_FEC_BER: [Metric; 2] = [
    ("interface_pre_fec_ber", "The BER before FEC, if errors were seen."),
    ("interface_pre_fec_ber_bound", "Its 95 % upper bound, if none were."),
];

pub fn interfaces(page: &mut Page, readings: &[Reading]) {
    let is_measured = |reading: &Reading| reading.delivered.is_ok() || reading.pre_fec.is_ok();
    let mut readings: Vec<_> = readings.iter().collect();
    readings
        .sort_by_key(|reading| (!reading.anomalous(), !is_measured(reading), &reading.interface));
    let left_out = readings.len().saturating_sub(MAX_INTERFACES);
    page.add(
        ("interfaces_left_out", "Interfaces that have no metrics, for being too many."),
        &[],
        left_out as f64,
    );
    for reading in readings.into_iter().take(MAX_INTERFACES) {
        let name = printable(&reading.interface);
        let labels = [("interface", name.as_str())];
        let ber =
            |ber: &Result<Ber, Missing>| ber.as_ref().ok().map(|ber| (ber.value, ber.is_bound()));
        page.add(
            ("interface_measured", "Whether the interface has a reading."),
            &labels,
            f64::from(is_measured(reading)),
        );
        page.add_ber(BER, &labels, ber(&reading.delivered));
        page.add_ber(PRE_FEC_BER, &labels, ber(&reading.pre_fec));
        let alarm =
            (is_measured(reading) || reading.anomalous()).then(|| f64::from(reading.anomalous()));
        page.add(("interface_alarm", "Whether either alarm is raised."), &labels, alarm);
        for (direction, share) in ["receive", "transmit"].into_iter().zip(reading.utilisation) {
            page.add(
                ("interface_utilisation_ratio", "The share of its speed in use."),
                &[labels[0], ("direction", direction)],
                share,
            );
        }
    }
}

pub fn transit(page: &mut Page, tally: &Tally) {
    for (outcome, count) in tally.outcomes() {
        page.add(
            ("transit_packets_total", "Traces and TLVs, by what became of them."),
            &[("outcome", outcome)],
            count as f64,
        );
    }
}

pub fn reflector(page: &mut Page, counts: &ServerCounts) {
    for (outcome, count) in counts.outcomes() {
        page.add(
            ("reflector_packets_total", "Datagrams, by what became of them."),
            &[("outcome", outcome)],
            count as f64,
        );
    }
    page.add(
        ("reflector_sessions", "The tests that the reflector has counts for."),
        &[],
        counts.sessions() as f64,
    );
}

pub fn exporter(page: &mut Page, counts: Option<&ExportCounts>) {
    for (outcome, count) in counts.into_iter().flat_map(ExportCounts::outcomes) {
        page.add(
            ("export_records_total", "Records for the collector, by what became of them."),
            &[("outcome", outcome)],
            count as f64,
        );
    }
}

pub fn collector(
    page: &mut Page,
    outcomes: impl Iterator<Item = (&'static str, u64)>,
    exporters: usize,
) {
    for (outcome, count) in outcomes {
        page.add(
            ("collector_inputs_total", "Records and messages, by what became of them."),
            &[("outcome", outcome)],
            count as f64,
        );
    }
    page.add(
        ("collector_exporters", "The exporters that the collector remembers."),
        &[],
        exporters as f64,
    );
}
