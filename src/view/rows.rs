//! The figures of a link, as every table shows them.

use bertrace_probe::Report;

use super::link::{Link, links};
use super::table::{NONE, percent};

/// The titles of the figures. The BER before FEC is there only if some link has one.
pub fn titles(report: &Report) -> Vec<&'static str> {
    let has_fec = links(report).any(|link| link.hop().pre_fec_ber.is_some());
    ["BER", "Pre-FEC", "Load", "Loss", "Delay ms"]
        .into_iter()
        .filter(|&title| has_fec || title != "Pre-FEC")
        .collect()
}

/// The figures under these `titles`.
pub fn figures(link: &Link, titles: &[&str]) -> Vec<String> {
    let hop = link.hop();
    let figure = |title: &&str| match *title {
        "BER" if hop.is_unbounded() => Some("no errors".into()),
        "BER" => Some(hop.ber.map_or_else(|| "not measured".into(), |ber| ber.to_string())),
        "Pre-FEC" => hop.pre_fec_ber.map(|ber| ber.to_string()),
        "Load" => hop.utilisation.map(percent),
        "Loss" => hop.loss.map(|loss| percent(loss.lost as f64 / loss.sent as f64)),
        _ => hop.delay_ms.map(|delay| format!("{:.2}", delay.mean.max(0.0))),
    };
    titles.iter().map(|title| figure(title).unwrap_or_else(|| NONE.into())).collect()
}
