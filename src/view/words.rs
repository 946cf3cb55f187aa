//! A report in sentences, for every view that has any.

use std::collections::{BTreeMap, BTreeSet};

use bertrace_probe::Report;
use bertrace_probe::report::{
    Cause, Direction, Hop, HopSource, LastSeen, Method, Remark, RemarkKind, Suspect, Verdict,
};

use super::ends;
use super::link::Link;
use super::table::percent;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    Plain,
    Good,
    Doubtful,
    Bad,
}

/// A statement, and the lines that back it.
#[derive(Debug, Clone)]
pub struct Paragraph {
    pub tone: Tone,
    pub text: String,
    pub details: Vec<String>,
}

impl Paragraph {
    fn new(tone: Tone, text: impl Into<String>) -> Self {
        Self { tone, text: text.into(), details: Vec::new() }
    }
}

pub fn heading(report: &Report) -> String {
    let flows =
        if report.flows > 1 { format!(" in {} flows", report.flows) } else { String::new() };
    let method = match report.method {
        Method::DirectExport => Some("Direct Export"),
        Method::AlternateMarking => Some("Alternate marking"),
        Method::Capture => Some("Capture"),
        _ => None,
    };
    if let Some((method, source)) = method.zip(report.source) {
        let replies =
            if report.received > 0 { format!(", {} back", report.received) } else { String::new() };
        return format!(
            "{method}, {source} to {}: {} out{flows}{replies}",
            report.target,
            packets(report.sent)
        );
    }
    let mut heading = format!(
        "bertrace to {}: {} sent{flows}, {} answered",
        report.target, report.sent, report.received
    );
    let counts = [
        (report.damaged.total(), "damaged"),
        (report.rejected, "rejected"),
        (report.late, "late"),
        (report.duplicates, "duplicated"),
        (report.unexpected, "unexpected"),
    ];
    for (count, what) in counts.into_iter().filter(|&(count, _)| count > 0) {
        heading += &format!(", {count} {what}");
    }
    heading + &report.rtt_ms.map_or_else(String::new, |rtt| format!(", RTT {:.2} ms", rtt.mean))
}

/// What tells a path from the others, if there are any.
pub fn path_title(report: &Report, index: usize) -> Option<String> {
    let path = &report.paths[index];
    let has_changed = path.source_ports.iter().any(|port| {
        report.paths.iter().filter(|other| other.source_ports.contains(port)).count() > 1
    });
    let time = if has_changed {
        format!(", from {:.1} s to {:.1} s", path.seen_s[0], path.seen_s[1])
    } else {
        String::new()
    };
    let flows = if report.flows > 1 {
        format!(", {} of {} flows", path.source_ports.len(), report.flows)
    } else {
        String::new()
    };
    (report.paths.len() > 1).then(|| format!("Path {}{flows}{time}", index + 1))
}

/// What was learned beside the verdict.
pub fn background(report: &Report) -> Vec<Paragraph> {
    let notes = report.notes.iter().map(|note| format!("Note: {note}"));
    let plain = ends::sentences(report)
        .into_iter()
        .chain(report.last_seen.iter().map(|last| last_seen(report, last)))
        .chain(notes)
        .map(|text| Paragraph::new(Tone::Plain, text));
    plain.chain(remarks(report)).chain(gaps(report)).collect()
}

fn last_seen(report: &Report, last: &LastSeen) -> String {
    let node = Link { report, path: last.path, direction: last.direction, hop: 1 }.node(last.hop);
    let path =
        if report.paths.len() > 1 { format!("path {}; ", last.path + 1) } else { String::new() };
    let numbers: Vec<_> = last.sequences.iter().map(u32::to_string).collect();
    let numbers = match numbers.len() as u64 {
        0 => String::new(),
        count if count < last.packets => {
            format!(" The latest had the numbers {}.", numbers.join(", "))
        }
        _ => format!(" Numbers: {}.", numbers.join(", ")),
    };
    let (title, side) = (
        if last.lost { "Lost, and last seen" } else { "Last seen" },
        if last.left { "leaving" } else { "entering" },
    );
    format!("{title} {side} {node} ({path}{}): {}.{numbers}", last.direction, packets(last.packets))
}

fn packets(count: u64) -> String {
    format!("{count} packet{}", if count == 1 { "" } else { "s" })
}

/// The suspects, or else the verdict.
pub fn conclusion(report: &Report) -> Vec<Paragraph> {
    let silence = silence(report).map(|text| Paragraph {
        details: vec!["Next: Check the routes and filters behind that point. With --dex and `bertrace collect`, the routers say where each probe was last seen.".into()],
        ..Paragraph::new(Tone::Bad, text)
    });
    let verdict = match report.verdict {
        Verdict::BadLink => return silence.into_iter().chain(suspects(report)).collect(),
        Verdict::Clean if report.port == 0 => {
            Paragraph::new(Tone::Good, "No bad link: every link of this direction was measured.")
        }
        Verdict::Clean => {
            Paragraph::new(Tone::Good, "No bad link: every link was measured, in both directions.")
        }
        Verdict::Unreachable => {
            let advice = if report.notes.is_empty() {
                " Check that `bertrace reflect` runs on the target and allows this host, and that UDP reaches it."
            } else {
                ""
            };
            let reached = report.last_router.map_or_else(String::new, |router| {
                format!(
                    " The last router that answered is {}, at hop {}.",
                    router.address, router.hop
                )
            });
            Paragraph::new(Tone::Bad, format!("No reply.{advice}{reached}"))
        }
        _ => Paragraph::new(
            Tone::Doubtful,
            "Inconclusive: no link was found bad, but not every link could be cleared.",
        ),
    };
    silence.into_iter().chain([verdict]).collect()
}

/// What there is to say of silent flows, in a test that has had replies.
pub fn silence(report: &Report) -> Option<String> {
    let flows =
        Some(&report.silent_flows).filter(|flows| !flows.is_empty() && !report.paths.is_empty())?;
    let which = if report.flows > 1 {
        format!(" in {} of {} flows", flows.len(), report.flows)
    } else {
        String::new()
    };
    let since = flows.iter().filter_map(|flow| flow.last_reply_s).reduce(f64::max);
    let routers: BTreeSet<_> = flows
        .iter()
        .filter_map(|flow| flow.last_router)
        .map(|router| format!("{} at hop {}", router.address, router.hop))
        .collect();
    let reached = if routers.is_empty() {
        String::new()
    } else {
        format!(" The last router that answered is {}.", Vec::from_iter(routers).join(", or "))
    };
    Some(format!(
        "No reply{which}{}.{reached}",
        since.map_or_else(String::new, |time| format!(" since {time:.1} s"))
    ))
}

/// Joins the items that say the same of the same links on several paths, in order of appearance.
fn by_link<'a, T, K: PartialEq>(
    items: impl Iterator<Item = (Link<'a>, K, T)>,
) -> Vec<(Link<'a>, T, Vec<usize>)> {
    let mut groups: Vec<(_, (Link, T, Vec<usize>))> = Vec::new();
    for (link, kind, item) in items {
        let key = (link.key(), link.direction, link.hop, kind);
        match groups.iter_mut().find(|(other, _)| *other == key) {
            Some((_, (.., paths))) => paths.push(link.path + 1),
            None => groups.push((key, (link, item, vec![link.path + 1]))),
        }
    }
    groups.into_iter().map(|(_, group)| group).collect()
}

fn numbered(what: &str, numbers: impl IntoIterator<Item = usize>) -> String {
    let numbers: Vec<_> = numbers.into_iter().map(|number| number.to_string()).collect();
    format!("{what}{} {}", if numbers.len() > 1 { "s" } else { "" }, numbers.join(", "))
}

/// As in `(paths 1, 3; forward hop 2): r1 -> r2`.
fn place(link: &Link, first_hop: usize, paths: Vec<usize>) -> String {
    let paths =
        if link.report.paths.len() > 1 { numbered("path", paths) + "; " } else { String::new() };
    let hops = if first_hop < link.hop {
        format!("hops {first_hop} to {}", link.hop)
    } else {
        format!("hop {first_hop}")
    };
    format!("({paths}{} {hops}): {}", link.direction, link.ends_from(first_hop).join(" -> "))
}

fn suspects(report: &Report) -> Vec<Paragraph> {
    let all = report
        .suspects
        .iter()
        .map(|suspect| (Link::of(report, suspect), (suspect.cause, suspect.first_hop), suspect));
    let paragraph = |(link, suspect, paths): (Link, &Suspect, _)| {
        let (tone, title) = match suspect {
            Suspect { passed_on_from: Some(_), .. } | Suspect { or_beyond: true, .. } => {
                (Tone::Doubtful, "Possibly bad link")
            }
            Suspect { first_hop, hop, .. } if first_hop < hop => (Tone::Bad, "Bad span"),
            Suspect { cause: Cause::SilentCorruption, .. } => (Tone::Bad, "Bad hop"),
            _ => (Tone::Bad, "Bad link"),
        };
        let verb = if suspect.cause == Cause::SilentCorruption { "corrupt" } else { "lose" };
        let details = [
            suspect.passed_on_from.map(|first| format!("Hop {first} has the same rate, so a cut-through switch may only be passing on its damaged frames.")),
            suspect.or_beyond.then(|| "If the next node does not export, the fault can lie further on.".into()),
            (suspect.cause == Cause::LinkErrors).then(|| evidence(link.hop(), report.method)),
            suspect.frame_loss.filter(|_| suspect.cause != Cause::TotalLoss).map(|share| format!("Expect it to {verb} {} packets of 1500 octets.", odds(share))),
            Some(format!("Next: {}", suspect.next_step)),
        ];
        let text =
            format!("{title} {}: {}.", place(&link, suspect.first_hop, paths), suspect.reason);
        Paragraph { tone, text, details: details.into_iter().flatten().collect() }
    };
    by_link(all).into_iter().map(paragraph).collect()
}

fn evidence(hop: &Hop, method: Method) -> String {
    let alarm = if hop.source == HopSource::Local {
        "this host's own alarm".into()
    } else {
        let what = match method {
            Method::Probes => "replies",
            Method::Capture => "packets",
            _ => "records",
        };
        format!("the alarm in {} of {} {what}", hop.alarms, hop.replies)
    };
    let drops = hop
        .crc_drops
        .filter(|&drops| drops > 0)
        .map(|drops| format!("{drops} frames dropped in the node's window"));
    let node = hop.node_id.map_or_else(String::new, |id| format!(" of node {id}"));
    let interface = hop
        .ingress_id
        .filter(|_| hop.ingress_name.is_none())
        .map(|id| format!("read on interface ID {id}{node}"));
    format!(
        "Evidence: {}.",
        [Some(alarm), drops, interface].into_iter().flatten().collect::<Vec<_>>().join("; ")
    )
}

fn odds(share: f64) -> String {
    if share >= 0.01 {
        return format!("{} of the", percent(share));
    }
    // Two digits are all that the BER has.
    let unit = 10f64.powf(share.recip().log10().floor() - 1.0);
    format!("1 in {:.0}", (share.recip() / unit).round() * unit)
}

fn link_of<'a>(report: &'a Report, remark: &Remark) -> Link<'a> {
    Link { report, path: remark.path, direction: remark.direction, hop: remark.hop }
}

fn remarks(report: &Report) -> Vec<Paragraph> {
    let remarks = report.remarks.iter().filter(|remark| remark.kind != RemarkKind::NotMeasured);
    let all =
        remarks.map(|remark| (link_of(report, remark), (remark.kind, remark.first_hop), remark));
    let paragraph = |(link, remark, paths): (Link, &Remark, _)| {
        let title = match remark.kind {
            RemarkKind::Congestion => "Congestion",
            RemarkKind::Loss => "Loss",
            RemarkKind::MissingRecords => "Missing records",
            RemarkKind::FewErrors => "Errors",
            _ => "Too little evidence",
        };
        let text = if remark.kind == RemarkKind::NodeLoss {
            format!("Loss inside {} ({}): {}.", link.node(link.hop), link.direction, remark.reason)
        } else {
            format!("{title} {}: {}.", place(&link, remark.first_hop, paths), remark.reason)
        };
        Paragraph {
            tone: Tone::Doubtful,
            text,
            details: vec![format!("Next: {}", remark.next_step)],
        }
    };
    by_link(all).into_iter().map(paragraph).collect()
}

/// The hops of each direction, and the names of their nodes.
type Gap = ([BTreeSet<usize>; 2], Vec<String>);

/// The links that were not measured, a paragraph for each cause.
fn gaps(report: &Report) -> Vec<Paragraph> {
    let mut causes = BTreeMap::<_, Gap>::new();
    for remark in report.remarks.iter().filter(|remark| remark.kind == RemarkKind::NotMeasured) {
        let (hops, nodes) = causes.entry((&remark.reason, &remark.next_step)).or_default();
        hops[remark.direction as usize].extend(remark.first_hop..=remark.hop);
        for node in (remark.first_hop..=remark.hop).map(|hop| link_of(report, remark).node(hop)) {
            if !nodes.contains(&node) {
                nodes.push(node);
            }
        }
    }
    let paragraph = |((reason, next_step), (hops, nodes)): ((&String, &String), Gap)| {
        let places = Direction::BOTH.into_iter().zip(hops).filter(|(_, hops)| !hops.is_empty());
        let places: Vec<_> =
            places.map(|(direction, hops)| numbered(&format!("{direction} hop"), hops)).collect();
        let text =
            format!("Not measured ({}), into {}: {reason}.", places.join("; "), nodes.join(", "));
        Paragraph { tone: Tone::Doubtful, text, details: vec![format!("Next: {next_step}")] }
    };
    causes.into_iter().map(paragraph).collect()
}
