//! The sender against the real reflector and transit code, in virtual time.

mod advice;
mod network;
mod paths;
mod residual;
mod routes;
mod scorecard;
mod stamp;

use bertrace_transit::{Node, NodeSettings};
use bertrace_wire::stamp::{Mode, Reply};
use network::{BAD, CLEAN, Network};

use super::*;
use crate::report::{Direction, HopSource, Verdict};
use crate::{ReflectorSettings, Report};

/// For tests that edit replies, and mean that as the reflector's doing.
fn checksummed() -> SenderSettings {
    let mut settings = SenderSettings::default();
    settings.residual.zero_checksum = false;
    settings
}

fn named(report: &Report) -> Vec<(Direction, usize)> {
    report.suspects.iter().map(|suspect| (suspect.direction, suspect.hop)).collect()
}

fn has_note(report: &Report, note: Note) -> bool {
    report.notes.contains(&note.to_string())
}

fn sequence(reply: &Outgoing) -> u32 {
    Reply::parse(&reply.payload, Mode::Unauthenticated).unwrap().sender.sequence
}

fn deliver(_: &mut Network, reply: Outgoing) -> Vec<(Outgoing, u64)> {
    vec![(reply, 0)]
}
