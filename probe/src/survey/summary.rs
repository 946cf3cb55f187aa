//! The report of one test that was seen from outside.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use super::route::{Ended, LOSSES_NEEDED, Route};
use super::{Flow, TestKey};
use crate::Report;
use crate::hops::{advice, delays, localise};
use crate::report::{
    Cause, Direction, Hop, HopSource, LastSeen, Method, Path, Remark, RemarkKind, SpanLoss,
    Suspect, Verdict,
};

/// In a capture, a damaged trace or TTL makes up a route. Beside one with this many packets, a
/// route or a further hop that only one packet shows is left out.
const ATTESTED: u64 = 4;

/// The routes out and back that some flows share.
struct Pair {
    routes: [Route; 2],
    ports: BTreeSet<u16>,
    /// For each direction, whether what has left its last known node is known not to have arrived.
    is_cut: [bool; 2],
    /// Whether the sender is known to get no replies.
    is_unanswered: bool,
}

fn pairs_of(flow: &Flow, port: u16, method: Method) -> Vec<Pair> {
    let mut ways = flow.routes.each_ref().map(|routes| {
        let least =
            if method == Method::Capture && routes.iter().any(|route| route.passages >= ATTESTED) {
                2
            } else {
                1
            };
        let trimmed = move |route: &Route| {
            let mut route = route.clone();
            route.stations.retain(|station| station.passages >= least);
            route
        };
        routes.iter().rev().filter(move |route| route.passages >= least).map(trimmed)
    });
    let mut kept: [Route; 2] = Default::default();
    let pair = || {
        let routes = ways.each_mut().map(Iterator::next);
        routes.iter().find(|route| route.is_some())?;
        // A direction that has had fewer routes kept to its oldest while the other changed.
        kept.iter_mut()
            .zip(routes)
            .for_each(|(kept, route)| *kept = route.unwrap_or_else(|| std::mem::take(kept)));
        let routes = kept.clone();
        let beyond = routes.each_ref().map(|route| route.beyond.map_or(0, |(packets, _)| packets));
        let is_cut = [beyond[0].min(flow.unanswered), beyond[1]]
            .map(|lost| flow.has_source && lost >= LOSSES_NEEDED);
        Some(Pair {
            routes,
            ports: [port].into_iter().filter(|&port| port != 0).collect(),
            is_cut,
            is_unanswered: flow.has_source && flow.unanswered >= LOSSES_NEEDED,
        })
    };
    std::iter::from_fn(pair).collect()
}

fn join(pairs: impl Iterator<Item = Pair>) -> Vec<Pair> {
    let mut joined: Vec<Pair> = Vec::new();
    for pair in pairs {
        let is_same = |other: &&mut Pair| {
            other.is_cut == pair.is_cut
                && other.routes.iter().zip(&pair.routes).all(|(one, other)| one.is_same(other))
        };
        let Some(same) = joined.iter_mut().find(is_same) else {
            joined.push(pair);
            continue;
        };
        same.ports.extend(pair.ports);
        for (own, other) in same.routes.iter_mut().zip(&pair.routes) {
            own.stations.iter_mut().zip(&other.stations).for_each(|(own, other)| own.absorb(other));
            (own.passages, own.seen) = (
                own.passages + other.passages,
                [own.seen[0].min(other.seen[0]), own.seen[1].max(other.seen[1])],
            );
        }
    }
    joined.sort_by_key(|pair| pair.routes[0].seen[0]);
    joined
}

fn hops(route: &Route, destination: IpAddr, method: Method) -> Vec<Hop> {
    let silent = if method == Method::Capture { HopSource::None } else { HopSource::NotExported };
    let mut hops = Vec::new();
    for (number, station) in route.stations.iter().enumerate().skip(1) {
        let (mut hop, span) = (station.evidence.hop(number, silent), station.span);
        if span.in_round.sent > 0 && span.first_hop == number {
            hop.loss = Some(span.in_round);
        } else if span.in_round.sent > 0 {
            hop.span_loss = Some(SpanLoss { first_hop: span.first_hop, loss: span.in_round });
        }
        hop.node_loss = Some(station.node_loss).filter(|loss| loss.sent > 0).or(hop.node_loss);
        hops.push(hop);
    }
    match hops.last_mut() {
        Some(last) if route.reaches_end => {
            (last.address, last.residence_ms) = (Some(destination), None)
        }
        _ => hops.extend(route.beyond.map(|_| Hop {
            hop: route.len(),
            source: silent,
            ..Hop::default()
        })),
    }
    hops
}

fn path(pair: &Pair, ends: [IpAddr; 2], method: Method) -> Path {
    let [out, back] = &pair.routes;
    let times = |end: usize| {
        pair.routes.iter().filter(|route| route.passages > 0).map(move |route| route.seen[end])
    };
    let first = times(0).max().unwrap_or_default();
    let mut path = Path {
        forward: hops(out, ends[1], method),
        reverse: hops(back, ends[0], method),
        source_ports: pair.ports.iter().copied().collect(),
        replies: back.passages,
        seen_s: [first, times(1).min().unwrap_or_default().max(first)]
            .map(|time| time.as_secs_f64()),
        clocks_differ: false,
        complete: [out.reaches_end, back.reaches_end].into(),
    };
    delays::correct(&mut path, None);
    path
}

/// Adds what the loss of packets says of one direction of a path.
fn judge_loss(report: &mut Report, path: usize, direction: Direction, pair: &Pair) {
    let (route, is_cut) = (&pair.routes[direction as usize], pair.is_cut[direction as usize]);
    let blame = |first_hop, hop, or_beyond, reason| Suspect {
        path,
        direction,
        hop,
        first_hop,
        cause: Cause::TotalLoss,
        reason,
        frame_loss: Some(1.0),
        passed_on_from: None,
        or_beyond,
        next_step: format!(
            "Check {}the carrier and the light at both ends, the neighbour entry and the queue at the sending end, and any switch between them.",
            if or_beyond { "that the target's reflector runs. Then check " } else { "" }
        ),
    };
    for (hop, station) in route.stations.iter().enumerate() {
        let is_open = hop + 1 == route.len() && route.beyond.is_some();
        let last_seen = |ended: &Ended, left, lost| {
            let (packets, sequences) = (ended.packets, ended.sequences.iter().copied().collect());
            (packets > 0).then_some(LastSeen {
                path,
                direction,
                hop,
                left,
                lost,
                packets,
                sequences,
            })
        };
        report.last_seen.extend(last_seen(&station.ended[0], false, true));
        report.last_seen.extend(last_seen(&station.ended[1], true, !is_open || is_cut));
        let packets = station.unconfirmed.packets;
        if route.unconfirmed >= LOSSES_NEEDED && packets > 0 {
            let lost = direction == Direction::Forward && pair.is_unanswered;
            report.last_seen.extend(last_seen(&station.unconfirmed, true, lost));
            report.remarks.push(Remark {
                path,
                direction,
                first_hop: hop + 1,
                hop: hop + 1,
                kind: RemarkKind::MissingRecords,
                reason: format!("no later node has reported {packets} packets, but the next exporter has fallen silent or is losing records"),
                next_step: "Check the receiving node, its --export-rate and its way to the collector. If that way leads over this link, the link may be dead.".into(),
            });
        }
        if station.span.drops_everything() {
            let reason = format!(
                "the last {} packets that were sent into it did not arrive",
                station.span.run
            );
            report.suspects.push(blame(station.span.first_hop, hop, false, reason));
        }
        if is_open && is_cut {
            let reason = format!(
                "{} packets were sent into it, no later node has reported them, and no reply came",
                station.ended[1].packets
            );
            report.suspects.push(blame(hop + 1, hop + 1, true, reason));
        }
        if hop > 0 && station.node_loss.lost >= advice::LOSSES_NEEDED {
            report.remarks.push(Remark {
                path,
                direction,
                first_hop: hop,
                hop,
                kind: RemarkKind::NodeLoss,
                reason: format!(
                    "{} of {} packets came in, and were not sent on",
                    station.node_loss.lost, station.node_loss.sent
                ),
                next_step:
                    "Check its routes and its firewall, and the carrier and the MTU of its way out."
                        .into(),
            });
        }
    }
}

/// Behind a link that drops everything, or a node that has fallen silent, nothing can be measured.
fn drop_remarks_behind_breaks(report: &mut Report) {
    let dead = report.suspects.iter().filter(|suspect| suspect.cause == Cause::TotalLoss);
    let silent = report.remarks.iter().filter(|remark| remark.kind == RemarkKind::MissingRecords);
    let breaks: Vec<_> = dead
        .map(|suspect| (suspect.path, suspect.direction, suspect.first_hop))
        .chain(silent.map(|remark| (remark.path, remark.direction, remark.hop)))
        .collect();
    report.remarks.retain(|remark| {
        remark.kind == RemarkKind::MissingRecords
            || !breaks.iter().any(|&(path, direction, hop)| {
                (path, direction) == (remark.path, remark.direction) && hop <= remark.hop
            })
    });
}

pub(super) fn report(
    &(source, target, method): &TestKey,
    flows: &BTreeMap<(u32, u16), Flow>,
) -> Option<Report> {
    let pairs = join(flows.iter().flat_map(|(&(_, port), flow)| pairs_of(flow, port, method)));
    let active = || flows.values().filter(|flow| flow.idle_rounds == 0);
    let mut report = Report::empty(target, method);
    (report.source, report.flows) = (Some(source), active().count());
    [report.sent, report.received] = [0, 1].map(|direction| {
        active().fold(0_u64, |sum, flow| sum.saturating_add(flow.packets[direction]))
    });
    report.paths = pairs.iter().map(|pair| path(pair, [source, target.ip()], method)).collect();
    report.paths.iter().find(|path| !path.forward.is_empty() || !path.reverse.is_empty())?;
    report.suspects = localise::suspects(&report.paths, &report.residual);
    report.remarks = advice::remarks(&report.paths, None);
    for (path, pair) in pairs.iter().enumerate() {
        Direction::BOTH
            .into_iter()
            .for_each(|direction| judge_loss(&mut report, path, direction, pair));
    }
    drop_remarks_behind_breaks(&mut report);
    let is_cleared = |path: &Path| {
        let is_whole = path.complete.forward && (path.complete.reverse || target.port() == 0);
        is_whole
            && path
                .forward
                .iter()
                .chain(&path.reverse)
                .all(|hop| hop.is_measured() && hop.alarms == 0)
    };
    report.verdict = if !report.suspects.is_empty() {
        Verdict::BadLink
    } else if report.paths.iter().all(is_cleared)
        && report
            .remarks
            .iter()
            .all(|remark| !matches!(remark.kind, RemarkKind::NodeLoss | RemarkKind::MissingRecords))
    {
        Verdict::Clean
    } else {
        Verdict::Inconclusive
    };
    Some(report)
}
