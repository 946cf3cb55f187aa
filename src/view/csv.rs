//! A trace's report as CSV: a row for each link. An empty cell is "not measured".

use anyhow::Result;
use bertrace_probe::Report;

use super::link::{Link, links};
use super::name_of;

type Column = (&'static str, fn(&Link) -> Option<String>);

/// New ones go at the end.
const COLUMNS: [Column; 25] = [
    ("path", |link| Some(link.path.to_string())),
    ("direction", |link| Some(link.direction.to_string())),
    ("hop", |link| Some(link.hop.to_string())),
    ("from", |link| Some(text(&link.ends()[0]))),
    ("to", |link| Some(text(&link.ends()[1]))),
    ("address", |link| Some(link.hop().address?.to_string())),
    ("node_id", |link| Some(link.hop().node_id?.to_string())),
    ("ingress_id", |link| Some(link.hop().ingress_id?.to_string())),
    ("source", |link| Some(name_of(link.hop().source))),
    ("ber", |link| link.hop().ber.filter(|ber| !ber.bound).map(|ber| format!("{:e}", ber.value))),
    ("ber_bound", |link| {
        link.hop()
            .ber
            .filter(|ber| ber.bound && !link.hop().is_unbounded())
            .map(|ber| format!("{:e}", ber.value))
    }),
    ("ber_kind", |link| Some(name_of(link.hop().ber?.kind))),
    ("pre_fec_ber", |link| {
        link.hop().pre_fec_ber.filter(|ber| !ber.bound).map(|ber| format!("{:e}", ber.value))
    }),
    ("pre_fec_ber_bound", |link| {
        link.hop().pre_fec_ber.filter(|ber| ber.bound).map(|ber| format!("{:e}", ber.value))
    }),
    ("crc_drops", |link| Some(link.hop().crc_drops?.to_string())),
    ("utilisation", |link| Some(link.hop().utilisation?.to_string())),
    ("probes", |link| Some(link.hop().loss?.sent.to_string())),
    ("probes_lost", |link| Some(link.hop().loss?.lost.to_string())),
    ("delay_min_ms", |link| Some(link.hop().delay_ms?.min.to_string())),
    ("delay_mean_ms", |link| Some(link.hop().delay_ms?.mean.to_string())),
    ("delay_max_ms", |link| Some(link.hop().delay_ms?.max.to_string())),
    ("padding_bit_errors", |link| Some(link.hop().padding?.bit_errors.to_string())),
    ("suspect", |link| {
        Some(link.suspects().map(|suspect| name_of(suspect.cause)).collect::<Vec<_>>().join(" "))
    }),
    ("congested", |link| link.hop().loss.map(|_| link.is_congested().to_string())),
    ("reason", |link| {
        Some(link.suspects().map(|suspect| suspect.reason.as_str()).collect::<Vec<_>>().join("; "))
    }),
];

/// A spreadsheet would take a name with one of these at its start for a formula.
fn text(name: &str) -> String {
    if name.trim_start().starts_with(['=', '+', '-', '@']) {
        format!("'{name}")
    } else {
        name.into()
    }
}

/// Without a reply there is one row, which has only the columns of the whole test.
pub fn render(report: &Report) -> Result<String> {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(
        ["target", "verdict", "sent", "received"]
            .into_iter()
            .chain(COLUMNS.map(|(title, _)| title)),
    )?;
    let test = [
        report.target.to_string(),
        name_of(report.verdict),
        report.sent.to_string(),
        report.received.to_string(),
    ];
    for link in links(report).map(Some).chain(report.paths.is_empty().then_some(None)) {
        let cells = COLUMNS.map(|(_, cell)| link.as_ref().and_then(cell).unwrap_or_default());
        writer.write_record(test.iter().chain(&cells))?;
    }
    Ok(String::from_utf8(writer.into_inner()?)?)
}
