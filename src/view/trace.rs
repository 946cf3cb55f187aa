//! A trace's report as a table of hops, with the verdict in words.

use bertrace_counters::text::printable;
use bertrace_probe::Report;
use bertrace_probe::report::{Cause, Direction, Hop, HopSource, Suspect, Verdict};

use super::ends;
use super::table::{Align, NONE, layout, percent, wrap};

const COLUMNS: [(&str, Align); 8] = [
    ("Hop", Align::Right),
    ("Link", Align::Left),
    ("BER", Align::Right),
    ("Pre-FEC", Align::Right),
    ("Load", Align::Right),
    ("Loss", Align::Right),
    ("Delay ms", Align::Right),
    ("", Align::Left),
];

pub fn render(report: &Report) -> String {
    let mut text = wrap(&heading(report));
    for index in 0..report.paths.len() {
        if report.paths.len() > 1 {
            text += &format!("\nPath {}\n", index + 1);
        }
        text += &format!("\n{}\n", table(report, index).join("\n"));
    }
    text.push('\n');
    let notes = report.notes.iter().map(|note| format!("Note: {note}"));
    text.extend(
        ends::sentences(report)
            .into_iter()
            .chain(notes)
            .chain(conclusion(report))
            .map(|sentence| wrap(&sentence)),
    );
    text
}

fn heading(report: &Report) -> String {
    let mut heading = format!(
        "bertrace to {}: {} sent, {} answered",
        report.target, report.sent, report.received
    );
    for (count, what) in [
        (report.damaged.total(), "damaged"),
        (report.rejected, "rejected"),
        (report.late, "late"),
        (report.duplicates, "duplicated"),
        (report.unexpected, "unexpected"),
    ] {
        if count > 0 {
            heading += &format!(", {count} {what}");
        }
    }
    heading
        + &report.rtt_ms.map_or_else(String::new, |rtt| format!(", round trip {:.2} ms", rtt.mean))
}

/// The nodes between which a suspect lies.
pub fn suspect_ends(report: &Report, suspect: &Suspect) -> [String; 2] {
    let hops = report.paths[suspect.path].hops(suspect.direction);
    span_ends(hops, suspect.direction, suspect.first_hop, suspect.hop)
}

/// The two ends of the links from hop `first` to hop `last` of a direction.
fn span_ends(hops: &[Hop], direction: Direction, first: usize, last: usize) -> [String; 2] {
    let [start, end] = if direction == Direction::Forward {
        ["sender", "reflector"]
    } else {
        ["reflector", "sender"]
    };
    [first - 1, last].map(|position| match position.checked_sub(1).map(|index| &hops[index]) {
        None => start.into(),
        Some(Hop { name: Some(name), .. }) => printable(name),
        Some(_) if position == hops.len() => end.into(),
        Some(Hop { node_id: Some(id), .. }) => format!("node {id}"),
        // The ways out and back can differ, so a place on one says nothing of the other.
        Some(_) if direction == Direction::Forward => format!("fwd router {position}"),
        Some(_) => format!("rev router {position}"),
    })
}

fn table(report: &Report, index: usize) -> Vec<String> {
    let path = &report.paths[index];
    let mark = |direction, hop: usize| {
        let own = report
            .suspects
            .iter()
            .filter(|suspect| (suspect.path, suspect.direction) == (index, direction));
        let spans = own.filter(|suspect| (suspect.first_hop..=suspect.hop).contains(&hop));
        spans
            .map(|suspect| suspect.hop - suspect.first_hop)
            .min()
            .map_or("", |more| if more == 0 { "BAD" } else { "BAD?" })
    };
    let has_fec = path.forward.iter().chain(&path.reverse).any(|hop| hop.pre_fec_ber.is_some());
    let cell = |value: Option<String>| value.unwrap_or_else(|| NONE.into());
    let row = |direction, hop: &Hop| {
        vec![
            hop.hop.to_string(),
            span_ends(path.hops(direction), direction, hop.hop, hop.hop).join(" -> "),
            hop.ber.map_or_else(|| "not measured".into(), |ber| ber.to_string()),
            if has_fec { cell(hop.pre_fec_ber.map(|ber| ber.to_string())) } else { String::new() },
            cell(hop.utilisation.map(percent)),
            cell(hop.loss.map(|loss| percent(loss.lost as f64 / loss.sent as f64))),
            cell(hop.delay_ms.map(|delay| format!("{:.2}", delay.mean))),
            mark(direction, hop.hop).into(),
        ]
    };
    let rows: Vec<_> = Direction::BOTH
        .iter()
        .flat_map(|&direction| path.hops(direction).iter().map(move |hop| row(direction, hop)))
        .collect();
    let mut lines = layout(&COLUMNS, &rows);
    lines.insert(1 + path.forward.len(), "Reverse".into());
    lines.insert(1, "Forward".into());
    lines
}

fn conclusion(report: &Report) -> Vec<String> {
    let blame = report.suspects.iter().map(|suspect| {
        let [from, to] = suspect_ends(report, suspect);
        let path = if report.paths.len() > 1 {
            format!("path {}, ", suspect.path + 1)
        } else {
            String::new()
        };
        let Suspect { direction, first_hop, hop, reason, .. } = suspect;
        if first_hop < hop {
            format!("The span from {from} to {to} is bad ({path}{direction} hops {first_hop} to {hop}): {reason}.")
        } else if suspect.cause == Cause::SilentCorruption {
            format!("The hop from {from} to {to} is bad ({path}{direction} hop {hop}): {reason}.")
        } else {
            format!("The link from {from} to {to} is bad ({path}{direction} hop {hop}): {reason}.")
        }
    });
    let verdict = match report.verdict {
        Verdict::Clean => Some("No bad link: every link was measured, in both directions."),
        Verdict::Unreachable if !report.notes.is_empty() => Some("No reply."),
        Verdict::Unreachable => Some(
            "No reply: check that `bertrace reflect` runs on the target, and that UDP reaches it.",
        ),
        Verdict::BadLink => None,
        _ => Some("Inconclusive: no link was found bad, but not every link could be cleared."),
    };
    gaps(report).into_iter().chain(blame).chain(verdict.map(String::from)).collect()
}

/// Why links were not measured, a sentence for each cause.
fn gaps(report: &Report) -> Vec<String> {
    let causes: [(&[HopSource], &str); 6] = [
        (&[HopSource::Damaged], "no reply came intact"),
        (
            &[HopSource::NotAsked],
            "the probes carried neither the Interface Errors TLV, which a key rules out, nor an IOAM trace, which needs IPv6",
        ),
        (&[HopSource::NoRoom], "the probes were too small to hold an entry for it"),
        (
            &[HopSource::None],
            "the receiving node wrote nothing; it needs bertrace, acting on that interface",
        ),
        (
            &[HopSource::Ioam],
            "the receiving node wrote an IOAM entry without a BER, as the kernel's own IOAM does",
        ),
        (
            &[HopSource::Tlv, HopSource::Local],
            "the receiving node has no reading; `bertrace counters` there says why",
        ),
    ];
    let sentence = |(sources, cause): (&[HopSource], &str)| {
        let places = Direction::BOTH.into_iter().filter_map(|direction| {
            let hops = report.paths.iter().flat_map(|path| path.hops(direction));
            let unmeasured = hops.filter(|hop| !hop.is_measured() && sources.contains(&hop.source));
            let numbers: std::collections::BTreeSet<_> = unmeasured.map(|hop| hop.hop).collect();
            let list: Vec<_> = numbers.iter().map(usize::to_string).collect();
            (!list.is_empty()).then(|| {
                format!(
                    "{direction} hop{} {}",
                    if list.len() > 1 { "s" } else { "" },
                    list.join(", ")
                )
            })
        });
        let places: Vec<_> = places.collect();
        (!places.is_empty()).then(|| format!("Not measured ({}): {cause}.", places.join("; ")))
    };
    causes.into_iter().filter_map(sentence).collect()
}
