//! The table of a link's fields. The rows of every view, the CSV and the link metrics of the monitor
//! and the collector are all made from [`LINK_FIELDS`].

mod cells;

use std::fmt;

pub use cells::{ber_cell, expected_frame_loss, proof_ber_cell};
use cells::{confidence_cell, node_loss_cell, port_cell, proof};

use crate::link::Link;
use crate::report::{Ber, Caveat, Code, Duplex, Hop, Optics, Port, Report};
use crate::sentences::percent;

/// One fact about a link, and where it is shown.
#[derive(Debug, Clone, Copy)]
pub struct Field {
    /// `None` is "not measured".
    pub value: fn(&Link) -> Option<Value>,
    /// The title of its column in CSV.
    pub csv: Option<&'static str>,
    /// Its column in the tables for people.
    pub column: Option<Column>,
    pub metric: Option<Metric>,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Value {
    /// Text of bertrace's own.
    Text(String),
    /// A name that came from outside, which a spreadsheet must not take for a formula.
    Name(String),
    Count(u64),
    Number(f64),
    Milliseconds(f64),
    /// A BER, which prints with an exponent.
    Rate(f64),
    Flag(bool),
}

impl Value {
    /// The value of a metric's sample. Prometheus has times in seconds.
    pub fn as_sample(&self) -> Option<f64> {
        match *self {
            Self::Text(_) | Self::Name(_) => None,
            Self::Count(count) => Some(count as f64),
            Self::Number(number) | Self::Rate(number) => Some(number),
            Self::Milliseconds(time) => Some(time / 1e3),
            Self::Flag(flag) => Some(flag.into()),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Text(text) | Self::Name(text) => f.write_str(text),
            Self::Count(count) => write!(f, "{count}"),
            Self::Number(number) | Self::Milliseconds(number) => write!(f, "{number}"),
            Self::Rate(rate) => write!(f, "{rate:e}"),
            Self::Flag(flag) => write!(f, "{flag}"),
        }
    }
}

/// A column of the live view, the text report and the HTML page.
#[derive(Debug, Clone, Copy)]
pub struct Column {
    pub title: &'static str,
    content: Content,
}

#[derive(Debug, Clone, Copy)]
enum Content {
    /// A table has the column only if it `is_needed` by some hop.
    OfHop { cell: fn(&Hop) -> Option<String>, is_needed: fn(&Hop) -> bool },
    /// The table of a proof has these columns, in place of those above.
    OfProof(fn(&Hop) -> Option<String>),
    /// A level in dBm. Only a wide table has the column, and only if some link has a level.
    Light(fn(&Link) -> Option<Value>),
}

impl Column {
    /// `None` is "not measured".
    pub fn cell(&self, link: &Link) -> Option<String> {
        match self.content {
            Content::OfHop { cell, .. } | Content::OfProof(cell) => cell(link.hop()),
            Content::Light(value) => value(link)?.as_sample().map(|dbm| {
                if dbm > Optics::DARK_DBM { format!("{dbm:.1}") } else { "dark".into() }
            }),
        }
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Metric {
    /// The name, without `bertrace_`.
    pub name: &'static str,
    pub help: &'static str,
    pub kind: MetricKind,
}

/// How the values of many rounds and many targets become one sample.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum MetricKind {
    /// The latest value. There is no sample once the link has not been seen for a few rounds.
    Latest,
    /// The latest value, and 0 once the link has not been seen for a few rounds.
    LatestOrZero,
    /// Like `Latest`, but a flag stays set until every target has had a round to set it again.
    HeldFlag,
    /// The sum of all values.
    Total,
}

impl Field {
    const fn new(value: fn(&Link) -> Option<Value>) -> Self {
        Self { value, csv: None, column: None, metric: None }
    }

    const fn csv(self, title: &'static str) -> Self {
        Self { csv: Some(title), ..self }
    }

    const fn column(self, title: &'static str, cell: fn(&Hop) -> Option<String>) -> Self {
        self.optional_column(title, |_| true, cell)
    }

    const fn proof_column(self, title: &'static str, cell: fn(&Hop) -> Option<String>) -> Self {
        Self { column: Some(Column { title, content: Content::OfProof(cell) }), ..self }
    }

    const fn optional_column(
        self,
        title: &'static str,
        is_needed: fn(&Hop) -> bool,
        cell: fn(&Hop) -> Option<String>,
    ) -> Self {
        Self { column: Some(Column { title, content: Content::OfHop { cell, is_needed } }), ..self }
    }

    const fn light_column(self, title: &'static str) -> Self {
        Self { column: Some(Column { title, content: Content::Light(self.value) }), ..self }
    }

    const fn metric(self, name: &'static str, kind: MetricKind, help: &'static str) -> Self {
        Self { metric: Some(Metric { name, help, kind }), ..self }
    }
}

/// The CSV has its columns in this order, and programs depend on that: add new fields at the end.
pub static LINK_FIELDS: &[Field] = &[
    Field::new(|link| Some(Value::Count(link.path_index() as u64))).csv("path"),
    Field::new(|link| Some(text(&link.direction()))).csv("direction"),
    Field::new(|link| Some(Value::Count(link.hop().hop as u64))).csv("hop"),
    Field::new(|link| Some(Value::Name(link.ends().from.to_string()))).csv("from"),
    Field::new(|link| Some(Value::Name(link.ends().to.to_string()))).csv("to"),
    Field::new(|link| Some(text(&link.hop().address?))).csv("address"),
    Field::new(|link| Some(Value::Count(link.hop().node_id?.into()))).csv("node_id"),
    Field::new(|link| Some(Value::Count(link.hop().ingress_id?.into()))).csv("ingress_id"),
    Field::new(|link| Some(word(link.hop().source))).csv("source"),
    Field::new(|link| Some(Value::Rate(link.hop().errors()?.value)))
        .csv("ber")
        .column("BER", |hop| Some(ber_cell(hop)))
        .metric("link_ber", MetricKind::Latest, "The delivered BER, if errors were seen."),
    Field::new(|link| if link.hop().is_unbounded() { None } else { bound(link.hop().ber?) })
        .csv("ber_bound")
        .metric(
            "link_ber_bound",
            MetricKind::Latest,
            "The 95 % upper bound of the delivered BER, if no error was seen.",
        ),
    Field::new(|link| Some(word(link.hop().ber?.kind))).csv("ber_kind"),
    Field::new(|link| Some(Value::Rate(link.hop().pre_fec_errors()?.value)))
        .csv("pre_fec_ber")
        .optional_column(
            "Pre-FEC",
            |hop| hop.pre_fec_ber.is_some(),
            |hop| Some(hop.pre_fec_ber?.to_string()),
        )
        .metric("link_pre_fec_ber", MetricKind::Latest, "The BER before FEC, if errors were seen."),
    Field::new(|link| bound(link.hop().pre_fec_ber?)).csv("pre_fec_ber_bound").metric(
        "link_pre_fec_ber_bound",
        MetricKind::Latest,
        "The 95 % upper bound of the BER before FEC, if no error was seen.",
    ),
    Field::new(|link| Some(Value::Count(link.hop().crc_drops?))).csv("crc_drops"),
    Field::new(|link| Some(Value::Number(link.hop().utilisation?)))
        .csv("utilisation")
        .column("Load", |hop| hop.utilisation.map(percent))
        .metric(
            "link_utilisation_ratio",
            MetricKind::Latest,
            "The share of the link's speed in use.",
        ),
    Field::new(|link| Some(Value::Count(link.hop().loss?.sent))).csv("probes").metric(
        "link_probes_total",
        MetricKind::Total,
        "Probes sent into the link.",
    ),
    Field::new(|link| Some(Value::Count(link.hop().loss?.lost)))
        .csv("probes_lost")
        .column("Loss", |hop| hop.loss.map(|loss| percent(loss.lost as f64 / loss.sent as f64)))
        .metric("link_probes_lost_total", MetricKind::Total, "Probes lost on the link."),
    Field::new(|link| Some(Value::Milliseconds(link.hop().delay_ms?.min))).csv("delay_min_ms"),
    Field::new(|link| Some(Value::Milliseconds(link.hop().delay_ms?.mean)))
        .csv("delay_mean_ms")
        .column("Delay ms", |hop| Some(format!("{:.2}", hop.delay_ms?.mean.max(0.0))))
        .metric(
            "link_delay_seconds",
            MetricKind::Latest,
            "The mean one-way delay of the last round.",
        ),
    Field::new(|link| Some(Value::Milliseconds(link.hop().delay_ms?.max))).csv("delay_max_ms"),
    Field::new(|link| Some(Value::Count(link.hop().padding?.bit_errors))).csv("padding_bit_errors"),
    Field::new(|link| Some(causes(link))).csv("suspect"),
    Field::new(|link| link.hop().loss.map(|_| Value::Flag(link.is_congested())))
        .csv("congested")
        .metric(
            "link_congested",
            MetricKind::HeldFlag,
            "Whether the link loses probes under high load, with no errors.",
        ),
    Field::new(|link| Some(reasons(link))).csv("reason"),
    Field::new(|link| Some(Value::Flag(link.hop().is_measured()))).metric(
        "link_measured",
        MetricKind::LatestOrZero,
        "Whether the link has a current reading.",
    ),
    Field::new(|link| Some(Value::Count(link.hop().node_loss?.sent))).csv("node_probes"),
    Field::new(|link| Some(Value::Count(link.hop().node_loss?.lost)))
        .csv("node_probes_lost")
        .optional_column(
            "In node",
            |hop| hop.node_loss.is_some_and(|loss| loss.lost > 0),
            node_loss_cell,
        )
        .metric(
            "link_node_probes_lost_total",
            MetricKind::Total,
            "Probes that the link's receiving node did not forward.",
        ),
    Field::new(|link| Some(word(link.hop().caveat?))).csv("caveat"),
    Field::new(|link| caveat_flag(link, Caveat::AtLeast)).metric(
        "link_ber_at_least",
        MetricKind::Latest,
        "1 if the true BER can be higher than link_ber.",
    ),
    Field::new(|link| caveat_flag(link, Caveat::AtMost)).metric(
        "link_ber_at_most",
        MetricKind::Latest,
        "1 if the port's counters can overstate link_ber.",
    ),
    Field::new(|link| caveat_flag(link, Caveat::PassedOn)).metric(
        "link_ber_from_upstream",
        MetricKind::Latest,
        "1 if FEC is clean, so that the errors may come from upstream.",
    ),
    Field::new(|link| Some(Value::Count(port(link)?.speed_mbps?.into())))
        .csv("speed_mbps")
        .optional_column("Port", |hop| port_cell(hop).is_some(), port_cell),
    Field::new(|link| Some(Value::Number(f64::from(port(link)?.speed_mbps?) * 1e6 / 8.0))).metric(
        "link_speed_bytes",
        MetricKind::Latest,
        "The receiving port's speed, in bytes a second.",
    ),
    Field::new(|link| Some(Value::Count(port(link)?.earlier_speed_mbps?.into())))
        .csv("earlier_speed_mbps"),
    Field::new(|link| port(link)?.earlier_speed_mbps.map(|_| Value::Flag(true))).metric(
        "link_speed_fell",
        MetricKind::Latest,
        "1 if the link ran faster earlier in the last day.",
    ),
    Field::new(|link| Some(word(port(link)?.duplex?))).csv("duplex"),
    Field::new(|link| Some(Value::Flag(port(link)?.duplex? == Duplex::Full))).metric(
        "link_full_duplex",
        MetricKind::Latest,
        "Whether the receiving port runs at full duplex.",
    ),
    Field::new(|link| Some(Value::Flag(has_carrier(link)?))).csv("carrier").metric(
        "link_carrier",
        MetricKind::Latest,
        "Whether the link has carrier.",
    ),
    Field::new(|link| Some(Value::Count(port(link)?.history?.carrier_losses_day?.into())))
        .csv("carrier_losses_day")
        .metric(
            "link_carrier_losses_last_day",
            MetricKind::Latest,
            "The receiving port's losses of carrier in the last day.",
        ),
    Field::new(|link| Some(Value::Count(port(link)?.history?.errors_day?))).csv("errors_day"),
    Field::new(|link| Some(Value::Count(port(link)?.history?.last_error_s?)))
        .csv("last_error_s")
        .metric(
            "link_last_error_age_seconds",
            MetricKind::Latest,
            "The time since the receiving port's last error.",
        ),
    Field::new(|link| Some(Value::Flag(link.hop().hidden))).csv("hidden"),
    Field::new(|link| link.hop().hidden.then_some(Value::Flag(true))).metric(
        "link_hidden",
        MetricKind::Latest,
        "1 if the link is a tunnel or a way that is not certain, which hides the links under it.",
    ),
    Field::new(|link| Some(Value::Milliseconds(link.hop().jitter_ms?.mean)))
        .csv("jitter_mean_ms")
        .metric(
            "link_jitter_seconds",
            MetricKind::Latest,
            "The mean difference between the delays of successive probes in the last round.",
        ),
    Field::new(|link| Some(Value::Milliseconds(link.hop().jitter_ms?.max))).csv("jitter_max_ms"),
    Field::new(|link| Some(Value::Count(link.hop().padding?.errored_packets)))
        .csv("padding_errored_packets"),
    // These are about the whole test, so all its rows have the same value.
    Field::new(|link| Some(Value::Count(link.report().reordered?.total()))).csv("reordered"),
    Field::new(|link| Some(Value::Count(link.report().location_changes.nat?))).csv("nat_changes"),
    Field::new(|link| Some(Value::Count(link.report().location_changes.last_hop?)))
        .csv("last_hop_changes"),
    Field::new(|link| Some(Value::Count(link.report().path_mtu? as u64))).csv("path_mtu"),
    Field::new(|link| Some(Value::Number(optics(link.sending_port())?.tx_dbm()?)))
        .csv("tx_dbm")
        .light_column("Tx dBm")
        .metric(
            "link_tx_power_dbm",
            MetricKind::Latest,
            "The light that leaves the sending port, on its weakest lane. No light is -40.",
        ),
    Field::new(|link| Some(Value::Number(optics(port(link))?.rx_dbm()?)))
        .csv("rx_dbm")
        .light_column("Rx dBm")
        .metric(
            "link_rx_power_dbm",
            MetricKind::Latest,
            "The light that arrives at the receiving port, on its weakest lane. No light is -40.",
        ),
    Field::new(|link| Some(Value::Number(optics(port(link))?.limits.rx_low_dbm?)))
        .csv("rx_low_dbm")
        .metric(
            "link_rx_power_limit_dbm",
            MetricKind::Latest,
            "The least light that the receiving port's module should get.",
        ),
    Field::new(|link| Some(Value::Number(port(link)?.warnings.as_ref()?.fading_light?.fall_db)))
        .csv("fading_db")
        .metric(
            "link_light_fading_db",
            MetricKind::Latest,
            "What the light that arrives has lost. Present while it keeps getting weaker.",
        ),
    Field::new(|link| port(link)?.warnings.as_ref()?.shrinking_margin.map(|_| Value::Flag(true)))
        .metric(
            "link_fec_margin_shrinking",
            MetricKind::Latest,
            "1 while the BER before FEC keeps rising towards the code's limit.",
        ),
    Field::new(|link| Some(Value::Rate(port(link)?.warnings.as_ref()?.predicted_frame_loss?)))
        .csv("predicted_frame_loss")
        .metric(
            "link_predicted_frame_loss_ratio",
            MetricKind::Latest,
            "The share of frames whose loss the FEC histogram predicts. Present if that is a warning.",
        ),
    Field::new(|link| Some(word(link.suspects().find_map(|suspect| suspect.repair.as_ref())?.finding)))
        .csv("repair"),
    Field::new(|link| Some(Value::Rate(link.report().proof.as_ref()?.ber))).csv("proof_ber"),
    Field::new(|link| Some(word(link.report().proof.as_ref()?.outcome))).csv("proof_outcome"),
    Field::new(|link| Some(Value::Count(proof(link.hop())?.bits)))
        .csv("proof_bits")
        .proof_column("Bits", |hop| {
            Some(format!("{:.1e}", proof(hop).filter(|proof| proof.bits > 0)?.bits as f64))
        }),
    Field::new(|link| Some(Value::Count(proof(link.hop())?.errors)))
        .csv("proof_errors")
        .proof_column("Errors", |hop| {
            Some(proof(hop).filter(|proof| proof.bits + proof.errors > 0)?.errors.to_string())
        }),
    Field::new(|link| Some(Value::Rate(proof(link.hop())?.bound?)))
        .csv("proof_bound")
        .proof_column("BER", proof_ber_cell),
    Field::new(|link| Some(Value::Number(proof(link.hop())?.confidence)))
        .csv("proof_confidence")
        .proof_column("Conf.", confidence_cell),
    Field::new(|link| Some(word(proof(link.hop())?.basis)))
        .csv("proof_basis")
        .proof_column("Basis", |hop| {
            Some(<&str>::from(proof(hop).filter(|proof| proof.bits > 0)?.basis).into())
        }),
    Field::new(|link| Some(Value::Flag(proof(link.hop())?.proven))).csv("proven"),
    Field::new(blind_spots).csv("proof_blind_spots"),
];

/// The columns that a table of `report` has, where it must fit a terminal.
pub fn columns(report: &Report) -> Vec<Column> {
    let mut columns = wide_columns(report);
    columns.retain(|column| !matches!(column.content, Content::Light(_)));
    columns
}

/// The columns that a table of any width has.
pub fn wide_columns(report: &Report) -> Vec<Column> {
    // Without replies there was no load.
    let is_proof = report.proof.is_some() && !report.is_unanswered();
    let is_shown = |column: &Column| match column.content {
        Content::OfHop { is_needed, .. } => !is_proof && report.hops().any(is_needed),
        Content::OfProof(_) => is_proof,
        Content::Light(value) => report.links().any(|link| value(&link).is_some()),
    };
    LINK_FIELDS.iter().filter_map(|field| field.column).filter(is_shown).collect()
}

fn blind_spots(link: &Link) -> Option<Value> {
    let codes = link.report().proof.as_ref()?.blind_spot_codes.iter().map(Code::as_str);
    Some(Value::Text(codes.collect::<Vec<_>>().join(" ")))
}

/// Where the receiving node was not reached, the sending node says whether the link has carrier.
fn has_carrier(link: &Link) -> Option<bool> {
    let router = || link.hops().get(link.hop().hop.checked_sub(2)?);
    port(link).or_else(|| router()?.egress_port.as_ref())?.carrier
}

fn port<'a>(link: &Link<'a>) -> Option<&'a Port> {
    link.hop().ingress_port.as_ref()
}

/// A port's module, unless what is known of it is old.
fn optics(port: Option<&Port>) -> Option<&Optics> {
    port.filter(|port| !port.stale)?.optics.as_deref().filter(|optics| !optics.is_outdated())
}

/// A metric that has a sample only while the BER has this `caveat`.
fn caveat_flag(link: &Link, caveat: Caveat) -> Option<Value> {
    (link.hop().caveat == Some(caveat)).then_some(Value::Flag(true))
}

fn text(value: &impl fmt::Display) -> Value {
    Value::Text(value.to_string())
}

/// The word that JSON has for an enum's variant.
fn word(variant: impl Into<&'static str>) -> Value {
    Value::Text(variant.into().into())
}

fn bound(ber: Ber) -> Option<Value> {
    ber.bound.then_some(Value::Rate(ber.value))
}

fn causes(link: &Link) -> Value {
    let causes: Vec<&str> = link.suspects().map(|suspect| suspect.cause.into()).collect();
    Value::Text(causes.join(" "))
}

fn reasons(link: &Link) -> Value {
    let reasons: Vec<&str> = link.suspects().map(|suspect| suspect.reason.as_str()).collect();
    Value::Text(reasons.join("; "))
}
