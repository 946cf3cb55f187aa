//! Joins the trails of all flows into the paths of a report.

use std::collections::BTreeSet;
use std::net::IpAddr;

use bertrace_transit::Port;
use bertrace_wire::ErrorsWord;
use bertrace_wire::lists::Identity;

use super::evidence::HopEvidence;
use super::trail::Trail;
use crate::hops::delays;
use crate::report::{HopSource, Path};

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
        node_id: port.ids.node,
        ingress_id: port.ids.interface,
        egress_id: None,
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
            complete: [true; 2].into(),
        };
        delays::correct(&mut path, round_trip);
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
