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
    for (_, run) in PARTS.iter().filter(is_asked) {
        let before = host::stolen_and_all_ticks()?;
        run()?;
        let after = host::stolen_and_all_ticks()?;
        let stolen = 100.0 * (after[0] - before[0]) / (after[1] - before[1]);
        if stolen >= 3.0 {
            println!("  The hypervisor took {stolen:.0} % of the time, so these figures are poor.");
        }
    }
    Ok(())
}
