//! `bertrace demo`.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bertrace_analysis::Report;
use bertrace_analysis::report::{Cause, Direction, PerDirection, Suspect};
use bertrace_counters::text;
use bertrace_lab::{Lab, Light, Medium, Phase, Scenario, SwitchSpec, WirePosition, WireSpec};
use clap::ValueEnum;

use super::output::print;
use crate::args::DemoArgs;
use crate::logging::{self, tell};
use crate::shutdown::Shutdown;
use crate::view::{self, text::Style};

struct BuiltIn {
    name: &'static str,
    toml: &'static str,
}

macro_rules! scenarios {
    ($($name:literal),*) => {
        [$(BuiltIn { name: $name, toml: include_str!(concat!("../../examples/", $name, ".toml")) }),*]
    };
}
const BUILT_IN: [BuiltIn; 26] = scenarios![
    "bad-link",
    "clean",
    "ipv4-return-path",
    "incremental",
    "partial-deployment",
    "switch",
    "hardware",
    "fec",
    "fec-near-limit",
    "silent-corruption",
    "ecmp",
    "congestion",
    "dying-optic",
    "dirty-connector",
    "damaged-fibre",
    "weak-transmitter",
    "overload",
    "overheating",
    "bad-optic",
    "shared-part",
    "copper",
    "duplex",
    "fading-light",
    "idle-link",
    "dead-link",
    "no-reflector"
];

/// The routers need three polls before they raise an alarm.
const WARM_UP: Duration = Duration::from_millis(3200);
/// The exit code that a shell gives a program which SIGINT has ended.
const INTERRUPTED: u8 = 130;

pub fn run(args: &DemoArgs) -> Result<ExitCode> {
    if args.list {
        for BuiltIn { name, toml } in BUILT_IN {
            print(&format!("{name:20}{}\n", Scenario::parse(toml)?.description))?;
        }
        return Ok(ExitCode::SUCCESS);
    }
    let mut scenario = load(&args.scenario)?;
    if let Some(engine) = args.engine.and_then(|engine| engine.to_possible_value()) {
        scenario.transit_args.extend(["--engine".into(), engine.get_name().into()]);
    }
    if logging::is_verbose() {
        for args in
            [&mut scenario.transit_args, &mut scenario.reflect_args, &mut scenario.trace_args]
        {
            args.push("-v".into());
        }
    }
    let in_user_namespace = bertrace_lab::gain_privileges()?;
    let shutdown = Shutdown::listen()?;
    let program = std::env::current_exe().context("cannot find this program's own file")?;

    let mut lab = Lab::build(&scenario, Medium::Wires)?;
    lab.start(&program)?;
    introduce(&mut lab, &scenario, in_user_namespace);
    let Some(report) = trace(&lab, &program, &shutdown)? else {
        return Ok(ExitCode::from(INTERRUPTED));
    };
    for (node, daemon) in lab.daemons() {
        pass_on_log(node, &daemon.log());
    }
    let mut faults = Vec::new();
    for wire in scenario.wires.iter().filter(|wire| wire.is_faulty() || wire.loses_carrier()) {
        faults.push(Fault {
            wire,
            place: lab.wire_position(&wire.from, &wire.to)?,
            opposite: lab.wire_position(&wire.to, &wire.from)?,
        });
    }
    drop(lab);
    print(&if args.json {
        view::json(&report)?
    } else {
        view::text::render(&report, Style::for_stdout(false))
    })?;

    if names_exactly(&report, &faults) {
        return Ok(ExitCode::SUCCESS);
    }
    tell!("bertrace: the trace did not name exactly the links that were damaged");
    Ok(ExitCode::FAILURE)
}

/// A wire that the trace may name.
struct Fault<'a> {
    wire: &'a WireSpec,
    place: WirePosition,
    /// The other direction of its link.
    opposite: WirePosition,
}

impl Fault<'_> {
    fn is_named_by(&self, report: &Report, suspect: &Suspect) -> bool {
        let is_this_way = points_at(report, suspect, &self.place);
        let is_either_way = is_this_way || points_at(report, suspect, &self.opposite);
        match suspect.cause {
            Cause::LinkErrors | Cause::SilentCorruption => is_this_way && self.wire.is_faulty(),
            // Without replies, the sender cannot tell which direction of a link is dead.
            Cause::TotalLoss => is_either_way,
            // A link loses its carrier in both directions at once.
            _ => is_either_way && self.wire.loses_carrier(),
        }
    }
}

/// Whether each suspect is a fault, and each fault is a suspect. A link that loses its carrier only
/// once or twice need not be one.
fn names_exactly(report: &Report, faults: &[Fault]) -> bool {
    let is_fault = |suspect| faults.iter().any(|fault| fault.is_named_by(report, suspect));
    let is_named =
        |fault: &Fault| report.suspects.iter().any(|suspect| fault.is_named_by(report, suspect));
    !report.paths.is_empty()
        && report.suspects.iter().all(is_fault)
        && faults.iter().filter(|fault| fault.wire.is_faulty()).all(is_named)
}

/// Whether a suspect is the wire at `place`, or a span that holds it.
fn points_at(report: &Report, suspect: &Suspect, place: &WirePosition) -> bool {
    let Suspect { path, direction, first_hop, hop, .. } = *suspect;
    if direction == Direction::Reverse && report.paths[path].reverse_from.is_some() {
        // Without replies, the hops of the reverse direction cannot be counted.
        let port = report.paths[path].reverse[hop - 1].ingress_id;
        return port.is_some_and(|id| u32::from(id) == place.ingress_id);
    }
    // Nothing may be known of the node behind a dead link.
    let ends_there = report.paths[path].hops(direction).get(hop - 1).is_none_or(|last| {
        last.ingress_id.is_none_or(|id| u32::from(id) == place.ingress_id)
            && last.name.as_ref().is_none_or(|name| !place.twins.contains(name))
    });
    let is_there = |&at: &usize| (first_hop..hop).contains(&at) || (at == hop && ends_there);
    PerDirection::from(place.hops.each_ref())[direction].iter().any(is_there)
}

fn load(path: &Path) -> Result<Scenario> {
    let toml = match BUILT_IN
        .iter()
        .find(|built_in| path == Path::new(built_in.name) && !path.is_file())
    {
        Some(built_in) => built_in.toml.to_owned(),
        None => text::read(path).with_context(|| {
            format!("cannot read the scenario {} (see `bertrace demo --list`)", path.display())
        })?,
    };
    Scenario::parse(&toml).with_context(|| path.display().to_string())
}

/// Tells the user what was built. It goes to standard error, so that the report stands alone.
fn introduce(lab: &mut Lab, scenario: &Scenario, in_user_namespace: bool) {
    let names: Vec<_> = lab.nodes().iter().map(bertrace_lab::Node::name).collect();
    tell!(
        "Lab: {}{}",
        names.join(if scenario.paths.is_empty() && scenario.return_paths.is_empty() {
            " - "
        } else {
            ", "
        }),
        if in_user_namespace { ", in a user namespace" } else { "" }
    );
    // The log is only quoted here. Nothing depends on its words.
    let logs: Vec<_> = lab.daemons().values().map(bertrace_lab::Process::log).collect();
    let engines: BTreeSet<_> =
        logs.iter().filter_map(|log| log.split_once("running on ")?.1.lines().next()).collect();
    for engine in engines {
        tell!("The routers run `bertrace transit` on {engine}.");
    }
    for SwitchSpec { name, between, .. } in &scenario.switches {
        tell!("The switch {name} stands between {}.", between.join(" and "));
    }
    if !scenario.snmp_routers.is_empty() {
        tell!(
            "These routers run no bertrace, and answer SNMP: {}.",
            scenario.snmp_routers.join(", ")
        );
    }
    for wire in &scenario.wires {
        for sentence in describe_wire(wire) {
            tell!("{sentence}");
        }
    }
    for router in &scenario.faulty_routers {
        let name = &router.name;
        if let Some(nth) = router.drop_nth_probe {
            tell!("{name} drops one probe in {nth}.");
        }
        if let Some(nth) = router.drop_nth_reply {
            tell!("{name} drops one reply in {nth}.");
        }
        if let Some(ttl) = router.rewrite_ttl {
            tell!("{name} sets the TTL to {ttl}.");
        }
        if let Some(original) = &router.same_ids_as {
            tell!("{name} has the same IDs as {original}.");
        }
    }
    if !scenario.run_reflector {
        tell!("The far end runs no reflector.");
    }
    tell!("");
}

/// A sentence for each fault of a wire.
fn describe_wire(wire: &WireSpec) -> Vec<String> {
    let subject = format!("The wire from {} to {}", wire.from, wire.to);
    let mut sentences = Vec::new();
    for fault in describe_faults(wire, &wire.steady_faults()) {
        sentences.push(format!("{subject} {fault}."));
    }
    let Some(schedule) = &wire.schedule else { return sentences };
    let mut start = Duration::ZERO;
    for phase in &schedule.phases {
        let when = match (phase.length, schedule.every) {
            (Some(length), Some(every)) => format!("for {length:?} in every {every:?}"),
            (Some(length), None) if start.is_zero() => format!("for the first {length:?}"),
            (None, _) if start.is_zero() => "from the start".into(),
            (Some(length), None) => format!("for {length:?}, after {start:?}"),
            (None, _) => format!("for good, after {start:?}"),
        };
        for fault in describe_faults(wire, phase) {
            sentences.push(format!("{subject} {fault} {when}."));
        }
        start += phase.length.unwrap_or_default();
    }
    sentences
}

fn describe_faults(wire: &WireSpec, phase: &Phase) -> Vec<String> {
    let above_zero = |share: Option<f64>| share.filter(|&share| share > 0.0);
    let mut faults = Vec::new();
    if let Some(ber) = above_zero(phase.ber) {
        let fec = if wire.fec.is_some() { " before FEC" } else { "" };
        faults.push(format!("flips bits at a rate of {ber:e}{fec}"));
    }
    if let Some(ber) = above_zero(phase.silent_ber) {
        faults.push(format!("flips bits behind the CRC at a rate of {ber:e}"));
    }
    if let Some(share) = above_zero(phase.bad_crc) {
        faults.push(format!("fails the CRC of frames at a rate of {share}"));
    }
    if let Some(held) = phase.hold_bit {
        faults.push(format!("holds a bit at {} behind the CRC", held.value));
    }
    if phase.move_block.is_some() {
        faults.push("moves data behind the CRC".into());
    }
    if phase.repeat_block.is_some() {
        faults.push("repeats data behind the CRC".into());
    }
    if let Some(light) = phase.light {
        faults.push(if light.fade_db_per_s > 0.0 {
            format!("loses {} dB more light each second", light.fade_db_per_s)
        } else {
            let Light { tx_dbm, celsius, .. } = light;
            format!(
                "takes in {tx_dbm:.1} dBm, and brings {:.1} dBm to a module at {celsius} C",
                light.rx_dbm()
            )
        });
    }
    if phase.carrier == Some(false) {
        faults.push("has no carrier".into());
    }
    faults
}

fn pass_on_log(node: &str, log: &str) {
    for line in log.lines() {
        tracing::debug!("{node}: {line}");
    }
}

/// Runs the real sender in the lab; `None` if the user interrupts it.
fn trace(lab: &Lab, program: &Path, shutdown: &Shutdown) -> Result<Option<Report>> {
    if shutdown.interrupts(WARM_UP) {
        return Ok(None);
    }
    let mut command = lab.trace_command(program);
    command.args(["--json", "--names"]).arg(lab.names_file()?);
    let mut sender = lab.node("sender")?.spawn(command)?;
    while !shutdown.interrupts(Duration::from_millis(20)) {
        let Some(output) = sender.try_wait()? else { continue };
        pass_on_log("sender", &output.stderr);
        return match serde_json::from_str(&output.stdout) {
            Ok(report) => Ok(Some(report)),
            Err(_) => bail!("the lab's sender failed: {}", output.stderr.trim_end()),
        };
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_is_told_phase_by_phase() {
        let told = |name: &str| describe_wire(&load(Path::new(name)).unwrap().wires[0]);
        assert_eq!(
            told("dying-optic"),
            [
                "The wire from r1 to r2 takes in -11.5 dBm, and brings -13.5 dBm to a module at 40 C.",
                "The wire from r1 to r2 flips bits at a rate of 1e-5 for 1s in every 3s.",
                "The wire from r1 to r2 has no carrier for 500ms in every 3s."
            ]
        );
        assert_eq!(
            told("dead-link"),
            ["The wire from r2 to r3 has no carrier for good, after 1s."]
        );
    }

    #[test]
    fn every_example_is_built_in_and_valid() {
        for BuiltIn { name, toml } in BUILT_IN {
            assert!(!Scenario::parse(toml).unwrap().description.is_empty(), "{name}");
        }
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples")).unwrap();
        let scenarios = files.filter(|file| {
            file.as_ref().unwrap().path().extension().is_some_and(|end| end == "toml")
        });
        assert_eq!(scenarios.count(), BUILT_IN.len());
    }
}
