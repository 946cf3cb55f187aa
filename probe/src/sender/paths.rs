//! Joins the trails of all flows into the paths of a report.

use std::collections::BTreeSet;
use std::net::IpAddr;

use bertrace_transit::Port;
use bertrace_wire::ErrorsWord;
use bertrace_wire::lists::Identity;

use super::evidence::HopEvidence;
use super::trail::Trail;
use crate::report::{Hop, HopSource, Path, Spread};

/// Under this many milliseconds, an impossible delay is the noise of taking the times.
const CLOCK_NOISE: f64 = 0.05;

/// Gives a trail its two ends. `own_port` reads an interface of the sender.
pub(super) fn complete(trail: &mut Trail, target: IpAddr, own_port: impl FnOnce(u32) -> Port) {
    let ([forward, reverse], (home, interface)) = (&mut trail.hops, trail.home);
    let (Some(reflector), Some(own)) = (forward.last_mut(), reverse.last_mut()) else { return };
    (reflector.who.address, own.who.address) = (Some(target), Some(home.ip()));
    let port = own_port(interface);
    port.errors
        .into_iter()
        .filter_map(ErrorsWord::decode)
        .for_each(|word| own.add_word(word, HopSource::Local));
    own.add_utilisation(Some(port.utilisation[0]));
    own.who.set_identity(Identity {
        ingress_id: u16::try_from(port.index).ok().filter(|&id| id != 0),
        ..Identity::default()
    });
}

/// The paths, in the order in which they were first seen. `unasked` is the source of a node that
/// the probes had no place for, and `round_trip` the longest one.
pub(super) fn join(
    mut trails: Vec<Trail>,
    unasked: HopSource,
    round_trip: Option<f64>,
) -> Vec<Path> {
    // Those that know the most go first, so that the others find something definite to join.
    let unknown =
        |trail: &Trail| trail.hops[0].iter().filter(|hop| hop.who.address.is_none()).count();
    trails.sort_by_key(unknown);
    let mut joined: Vec<(Trail, BTreeSet<u16>)> = Vec::new();
    for trail in trails {
        let port = trail.home.0.port();
        let Some((same, ports)) = joined.iter_mut().find(|(other, _)| is_same_path(other, &trail))
        else {
            joined.push((trail, [port].into()));
            continue;
        };
        same.hops
            .iter_mut()
            .flatten()
            .zip(trail.hops.iter().flatten())
            .for_each(|(own, other)| own.absorb(other));
        (same.replies, same.seen) = (
            same.replies + trail.replies,
            [same.seen[0].min(trail.seen[0]), same.seen[1].max(trail.seen[1])],
        );
        ports.insert(port);
    }
    joined.sort_by_key(|(trail, _)| trail.seen[0]);
    let path = |(trail, ports): (Trail, BTreeSet<u16>)| {
        let [forward, mut reverse] = trail.hops.map(|hops| {
            (1..).zip(&hops).map(|(hop, seen)| seen.hop(hop, unasked)).collect::<Vec<_>>()
        });
        if let Some(own) = reverse.last_mut() {
            // The sender sends nothing on, and reads its counters without a reply.
            (own.residence_ms, own.node_loss, own.replies, own.alarms) = (None, None, 0, 0);
        }
        let (source_ports, seen_s) =
            (ports.into_iter().collect(), trail.seen.map(|time| time.as_secs_f64()));
        let mut path = Path {
            forward,
            reverse,
            source_ports,
            replies: trail.replies,
            seen_s,
            clocks_differ: false,
        };
        correct_delays(&mut path, round_trip);
        path
    };
    let mut paths: Vec<_> = joined.into_iter().map(path).collect();
    share_addresses(&mut paths);
    paths
}

fn is_same_path(one: &Trail, other: &Trail) -> bool {
    let is_same_way = |(one, other): (&Vec<_>, &Vec<_>)| {
        one.len() == other.len() && one.iter().zip(other).all(is_same_hop)
    };
    one.hops.iter().zip(&other.hops).all(is_same_way)
}

/// Where it is not certain who a node is, hops that differ in their health are kept apart.
fn is_same_hop((one, other): (&HopEvidence, &HopEvidence)) -> bool {
    let (identities, addresses) =
        (one.who.identity().zip(other.who.identity()), one.who.address.zip(other.who.address));
    match (identities, addresses) {
        (Some((one, other)), _) if one != other => false,
        (Some((Identity { node_id: Some(_), .. }, _)), _) => true,
        (_, Some((one, other))) if one != other => false,
        (Some(_), Some(_)) => true,
        _ => {
            let health = |hop: &HopEvidence| {
                (hop.is_present(), hop.is_anomalous(), hop.rises.errored_packets() > 0)
            };
            health(one) == health(other)
        }
    }
}

/// Only the way out can be asked for addresses. A node that is known by its ID has one elsewhere too.
fn share_addresses(paths: &mut [Path]) {
    let known: Vec<_> = paths
        .iter()
        .flat_map(|path| &path.forward)
        .filter_map(|hop| hop.node_id.zip(hop.address))
        .collect();
    for hop in paths.iter_mut().flat_map(|path| path.forward.iter_mut().chain(&mut path.reverse)) {
        hop.address = hop.address.or_else(|| {
            known.iter().find_map(|&(id, address)| (hop.node_id == Some(id)).then_some(address))
        });
    }
}

/// Whether a one-way delay can be true, in a test whose longest `round_trip` is known.
pub(super) fn is_possible(delay: &Spread, round_trip: Option<f64>) -> bool {
    delay.min > -CLOCK_NOISE
        && round_trip.is_none_or(|round_trip| delay.min < round_trip + CLOCK_NOISE)
}

/// An offset between two clocks cancels in the sum of a link's two directions.
fn correct_delays(path: &mut Path, round_trip: Option<f64>) {
    let mut delays = path.forward.iter().chain(&path.reverse).filter_map(|hop| hop.delay_ms);
    path.clocks_differ = !delays.all(|delay| is_possible(&delay, round_trip));
    if !path.clocks_differ {
        return;
    }
    // A node's name here is its ID; the two ends have none but their place.
    let names = |hops: &[Hop], [start, end]: [u64; 2]| {
        let routers = hops[..hops.len() - 1].iter().map(|hop| hop.node_id.map(u64::from));
        [Some(start)].into_iter().chain(routers).chain([Some(end)]).collect::<Vec<_>>()
    };
    let (out, back) = (
        names(&path.forward, [u64::MAX, u64::MAX - 1]),
        names(&path.reverse, [u64::MAX - 1, u64::MAX]),
    );
    let forward: Vec<_> = path.forward.iter_mut().map(|hop| hop.delay_ms.take()).collect();
    let reverse: Vec<_> = path.reverse.iter_mut().map(|hop| hop.delay_ms.take()).collect();
    for (index, link) in out.windows(2).enumerate().filter(|(_, link)| !link.contains(&None)) {
        let Some(mirror) = back.windows(2).position(|other| other == [link[1], link[0]]) else {
            continue;
        };
        let half = forward[index].zip(reverse[mirror]).map(|(one, other)| Spread {
            min: one.min.midpoint(other.min),
            mean: one.mean.midpoint(other.mean),
            max: one.max.midpoint(other.max),
        });
        (path.forward[index].delay_ms, path.reverse[mirror].delay_ms) = (half, half);
    }
}
