//! Measures bertrace beside its references. `scripts/bench` builds and runs it.
//!
//! The contenders of a row take short turns in one run, pinned to their cores. A ratio is taken
//! within each round, and printed as the median of the rounds with its quartiles.

mod daemons;
mod figures;
mod forwarding;
mod host;
mod packets;
mod polling;
mod program;
mod reflector;
mod sender;

use anyhow::{Result, ensure};

type Part = (&'static str, fn() -> Result<()>);

const PARTS: [Part; 7] = [
    ("forwarding", forwarding::run),
    ("program", program::run),
    ("reflector", reflector::run),
    ("sender", sender::run),
    ("monitor", daemons::monitor),
    ("rest", daemons::rest),
    ("polling", polling::run),
];

fn main() -> Result<()> {
    // Cargo adds `--bench`.
    let asked: Vec<_> = std::env::args().skip(1).filter(|word| word != "--bench").collect();
    let names = PARTS.map(|(name, _)| name);
    ensure!(
        asked.iter().all(|word| names.contains(&word.as_str())),
        "the parts are {}",
        names.join(", ")
    );
    println!("{}", host::describe()?);
    let is_asked = |(name, _): &&Part| asked.is_empty() || asked.iter().any(|word| word == name);
    PARTS.iter().filter(is_asked).try_for_each(|(_, run)| run())
}
