//! Gives each link of a report its bits and its errors, and blames those that they speak against.

use std::collections::BTreeMap;
use std::time::Duration;

use super::port_watch::{PortWatch, reading};
use super::statistics::{CONFIDENCE, are_too_many, confidence, upper_count};
use super::tally::{LoadTally, Sample};
use crate::identity::LinkKey;
use crate::judge::place::Place;
use crate::judge::suspects::ERRORED_PROBES_NEEDED;
use crate::link::Link;
use crate::report::{
    Cause, Caveat, Direction, LinkProof, PaddingErrors, Path, ProofBasis, Report, Suspect,
    frame_loss,
};
use crate::sentences::{NextStep, Reason};

/// One burst can damage two frames, so fewer errors than this blame no link.
const ERRORS_TO_BLAME: u64 = 3;
/// Replies can make up ports. Beyond this many, further ones count as links without counters.
const MAX_PORTS: usize = 16_384;
/// A path's readings are current for this long after its last reply.
const CURRENT_S: f64 = 2.0;

/// What makes two rows of a report the same link.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PortKey {
    link: LinkKey,
    direction: Direction,
    /// The path and the hop, for a port that cannot be recognised on another path.
    row: Option<(usize, usize)>,
}

impl PortKey {
    fn of(link: &Link) -> Self {
        let hop = link.hop();
        let has_node =
            hop.unique_node_id(&link.report().shared_node_ids).is_some() || hop.address.is_some();
        let is_known = has_node && hop.ingress_id.is_some() && !hop.hidden;
        let row = (!is_known).then_some((link.path_index(), hop.hop));
        Self { link: link.key(), direction: link.direction(), row }
    }
}

/// The load of one path.
#[derive(Debug, Default)]
pub(super) struct PathLoad {
    pub tally: LoadTally,
    /// The part of it that counts.
    pub sample: Sample,
    /// The errors that the path's ports have counted.
    pub counted: u64,
    /// The losses in that part beyond the errors that the path's ports have counted.
    pub unexplained: u64,
}

impl PathLoad {
    /// Everything that may have been an error of a link in this direction.
    fn errors(&self, direction: Direction) -> u64 {
        self.sample.lost + self.tally.padding[direction].bit_errors + self.tally.damaged_either_way
    }

    pub fn bound(&self) -> Option<f64> {
        let bounds = Direction::BOTH.map(|way| bound(self.errors(way), self.sample.bits[way]));
        Some(bounds[0]?.max(bounds[1]?))
    }

    /// The losses that a link at `target` would cause.
    pub fn expected_losses(&self, target: f64) -> f64 {
        target * self.sample.bits.forward as f64
    }

    /// Whether what the ports have not counted leaves their word standing.
    pub fn agrees_with_ports(&self, target: f64) -> bool {
        let has_little_loss = self.unexplained == 0
            || confidence(self.unexplained, self.expected_losses(target)) >= CONFIDENCE;
        has_little_loss && self.sample.bits.forward > 0
    }
}

fn bound(errors: u64, bits: u64) -> Option<f64> {
    (bits > 0).then(|| (upper_count(errors) / bits as f64).min(0.5))
}

/// The ports of a test.
#[derive(Debug, Default)]
pub(super) struct Ports(BTreeMap<PortKey, PortWatch>);

impl Ports {
    pub fn watch(&mut self, report: &Report, flows: &[LoadTally], now: Duration) {
        let lost = flows.iter().map(|flow| flow.all().lost).sum();
        for link in report.links() {
            let key = PortKey::of(&link);
            if self.0.len() < MAX_PORTS || self.0.contains_key(&key) {
                let silence_s = report.elapsed_s.unwrap_or(0.0) - link.path().last_seen_s();
                self.0.entry(key).or_default().add(link.hop(), silence_s < CURRENT_S, lost, now);
            }
        }
    }

    fn of(&self, link: &Link) -> PortWatch {
        self.0.get(&PortKey::of(link)).copied().unwrap_or_default()
    }

    /// Adds up the `flows` of each of the report's paths.
    pub fn path_loads(&self, report: &Report, flows: &[LoadTally]) -> Vec<PathLoad> {
        let mut loads = Vec::new();
        for (index, path) in report.paths.iter().enumerate() {
            let mut tally = LoadTally::default();
            // A flow that has taken several paths has bits of each.
            if path.replies > 0 && !report.has_route_change(path) {
                let own = flows.iter().filter(|flow| path.source_ports.contains(&flow.source_port));
                own.for_each(|flow| tally.absorb(flow));
            }
            let sample = tally.uncongested();
            let links = Direction::BOTH.into_iter().flat_map(|way| report.links_of(index, way));
            let counted = links.fold(0, |sum, link| self.of(&link).errors().saturating_add(sum));
            loads.push(PathLoad {
                counted,
                unexplained: sample.lost.saturating_sub(counted),
                tally,
                sample,
            });
        }
        loads
    }

    /// Whether the port of a `suspect` has an alarm only for errors from before the test.
    pub fn has_old_alarm(&self, report: &Report, suspect: &Suspect, loads: &[PathLoad]) -> bool {
        let Some(link) = report.link(suspect.path, suspect.direction, suspect.hop) else {
            return false;
        };
        let hop = link.hop();
        let is_for_fec = hop.pre_fec_errors().is_some() && hop.errors().is_none();
        let watch = self.of(&link);
        let may_have_errors =
            !watch.counts_all_errors(hop) && loads[suspect.path].unexplained >= ERRORS_TO_BLAME;
        suspect.cause == Cause::LinkErrors
            && hop.anomalous
            && watch.errors() == 0
            && (hop.alarm_cleared || !(is_for_fec || may_have_errors))
    }

    /// Blames the links that are over `target` without an alarm, and gives every link its figures.
    pub fn judge(&self, report: &mut Report, loads: &[PathLoad], target: f64) {
        let mut sums = BTreeMap::<PortKey, LinkLoad>::new();
        for link in report.links() {
            let load = &loads[link.path_index()];
            let sum = sums.entry(PortKey::of(&link)).or_default();
            sum.bits += load.sample.bits[link.direction()];
            sum.all_bits += load.tally.all().bits[link.direction()];
            sum.errors += load.errors(link.direction());
        }
        let mut suspects = Vec::new();
        let mut proofs = Vec::new();
        for link in report.links() {
            let watch = self.of(&link);
            let load = sums[&PortKey::of(&link)];
            let suspect = over_target(&link, &watch, load, target);
            let mut proof = link_proof(&link, &watch, load, target);
            proof.proven &= suspect.is_none() && link.suspects().next().is_none();
            suspects.extend(suspect);
            proofs.push(proof);
        }
        report.suspects.extend(suspects);
        let hops = report.paths.iter_mut().flat_map(Path::all_hops_mut);
        for (hop, proof) in hops.zip(proofs) {
            hop.proof = Some(Box::new(proof));
        }
    }
}

/// The load of all paths that share a link.
#[derive(Debug, Clone, Copy, Default)]
struct LinkLoad {
    /// The bits that count, and the errors among them from end to end.
    bits: u64,
    errors: u64,
    /// These include the bits that met congestion.
    all_bits: u64,
}

fn link_proof(link: &Link, watch: &PortWatch, load: LinkLoad, target: f64) -> LinkProof {
    let hop = link.hop();
    // No counter sees damage behind a valid CRC.
    let corrupts = link.suspects().any(|suspect| suspect.cause == Cause::SilentCorruption);
    let (basis, bits, errors) = if watch.counts_all_errors(hop) && !corrupts {
        (ProofBasis::Counters, load.bits.max(watch.vouched_bits(hop, target)), watch.errors())
    } else {
        (ProofBasis::EndToEnd, load.bits, load.errors)
    };
    let confidence = confidence(errors, target * bits as f64);
    // A port knows more of its errors than their number: a failed FEC block has many wrong bits.
    let port_disagrees =
        watch.errors() > 0 && reading(hop).is_some_and(|ber| !ber.bound && ber.value >= target);
    LinkProof {
        basis,
        bits,
        errors,
        bound: bound(errors, bits),
        confidence,
        proven: confidence >= CONFIDENCE && !port_disagrees,
        cleared_alarm: watch.had_alarm && !hop.anomalous && watch.errors() == 0,
    }
}

/// A link whose port has counted too many errors for `target`, though too few for its alarm.
fn over_target(link: &Link, watch: &PortWatch, load: LinkLoad, target: f64) -> Option<Suspect> {
    let hop = link.hop();
    let ber = reading(hop).filter(|ber| !ber.bound)?;
    if hop.anomalous || matches!(hop.caveat, Some(Caveat::AtMost | Caveat::PassedOn)) {
        return None;
    }
    let errors = watch.errors();
    // The port's own rate says among how many bits they were, unless it has older errors too.
    let bits = (errors as f64 / ber.value).max(watch.traffic_bits()).max(load.all_bits as f64);
    if errors < ERRORS_TO_BLAME || !are_too_many(errors, target * bits) {
        return None;
    }
    let place = Place::link(link.path_index(), link.direction(), hop.hop);
    let reason = Reason::OverProofTarget { ber, target };
    Some(Suspect {
        frame_loss: Some(frame_loss(ber.value)),
        ..place.suspect(Cause::LinkErrors, reason, NextStep::CleanOrReplaceOptics)
    })
}

/// Blames each direction in which the load's padding was damaged, unless the probes have found the place.
/// Returns whether it has blamed any.
pub(super) fn blame_damaged_directions(report: &mut Report, loads: &[PathLoad]) -> bool {
    let before = report.suspects.len();
    for (path, load) in loads.iter().enumerate() {
        for direction in Direction::BOTH {
            let sum = load.tally.padding[direction];
            let is_located = report.suspects.iter().any(|suspect| {
                (suspect.path, suspect.direction, suspect.cause)
                    == (path, direction, Cause::SilentCorruption)
            });
            let hops = report.paths[path].hops(direction).len();
            if sum.errored_packets < ERRORED_PROBES_NEEDED || is_located || hops == 0 {
                continue;
            }
            // With a checksum, most damaged packets were lost and not counted.
            let exposed_bits = load.tally.exposed_bits;
            let bits = if exposed_bits > 0 { exposed_bits } else { sum.bits };
            let ber = (sum.bit_errors as f64 / bits as f64).min(0.5);
            let reason = Reason::LoadDamaged(PaddingErrors {
                first_hop: 1,
                packets: sum.packets,
                errored_packets: sum.errored_packets,
                bits,
                bit_errors: sum.bit_errors,
            });
            let next_step = if hops > 1 {
                NextStep::LocateCorruption { probes: (10.0 / frame_loss(ber)).ceil() as u64 }
            } else {
                NextStep::TestDevices
            };
            let place = Place::link(path, direction, hops).starting_at(1);
            report.suspects.push(Suspect {
                frame_loss: Some(frame_loss(ber)),
                ..place.suspect(Cause::SilentCorruption, reason, next_step)
            });
        }
    }
    report.suspects.len() > before
}
