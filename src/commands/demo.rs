//! `bertrace demo`.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use bertrace_counters::text;
use bertrace_lab::{Lab, Medium, Scenario};
use bertrace_probe::Report;
use clap::ValueEnum;

use crate::args::DemoArgs;
use crate::shutdown::Shutdown;
use crate::view::trace::suspect_ends;

macro_rules! scenarios {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../examples/", $name, ".toml")))),*] };
}
const BUILT_IN: [(&str, &str); 8] = scenarios![
    "bad-link",
    "clean",
    "ipv4-return-path",
    "incremental",
    "partial-deployment",
    "fec",
    "fec-near-limit",
    "silent-corruption"
];

/// The routers need three polls before they raise an alarm.
const WARM_UP: Duration = Duration::from_millis(3200);
/// As a shell reports an end by SIGINT.
const INTERRUPTED: u8 = 130;

pub fn run(args: &DemoArgs) -> Result<ExitCode> {
    if args.list {
        for (name, toml) in BUILT_IN {
            super::print(&format!("{name:20}{}\n", Scenario::parse(toml)?.description))?;
        }
        return Ok(ExitCode::SUCCESS);
    }
    let mut scenario = load(&args.scenario)?;
    if let Some(engine) = args.engine.and_then(|engine| engine.to_possible_value()) {
        scenario.transit_args.extend(["--engine".into(), engine.get_name().into()]);
    }
    let in_user_namespace = bertrace_lab::gain_privileges()?;
    let shutdown = Shutdown::listen()?;
    let program = std::env::current_exe().context("cannot find this program's own file")?;

    let mut lab = Lab::build(&scenario, Medium::Wires)?;
    lab.start(&program)?;
    introduce(&mut lab, &scenario, in_user_namespace);
    let Some(mut report) = trace(&lab, &program, &shutdown)? else {
        return Ok(ExitCode::from(INTERRUPTED));
    };
    name_hops(&mut report, &lab);
    drop(lab);
    super::trace::print(&report, args.json)?;

    let faulty = scenario.wires.iter().filter(|wire| wire.is_faulty());
    let damaged: BTreeSet<_> = faulty.map(|wire| [wire.from.clone(), wire.to.clone()]).collect();
    let ends = |suspect| suspect_ends(&report, suspect);
    if report.received > 0 && damaged == report.suspects.iter().map(ends).collect() {
        return Ok(ExitCode::SUCCESS);
    }
    eprintln!("bertrace: the trace did not name exactly the links that were damaged");
    Ok(ExitCode::FAILURE)
}

fn load(path: &Path) -> Result<Scenario> {
    let toml = match BUILT_IN.iter().find(|(name, _)| path == Path::new(name) && !path.is_file()) {
        Some((_, toml)) => (*toml).to_owned(),
        None => text::read(path).with_context(|| {
            format!("cannot read the scenario {} (see `bertrace demo --list`)", path.display())
        })?,
    };
    Scenario::parse(&toml).with_context(|| path.display().to_string())
}

/// Tells the user what was built. It goes to standard error, so that the report stands alone.
fn introduce(lab: &mut Lab, scenario: &Scenario, in_user_namespace: bool) {
    let names: Vec<_> = lab.nodes().iter().map(bertrace_lab::Node::name).collect();
    eprintln!(
        "Lab: {}{}",
        names.join(" - "),
        if in_user_namespace { ", in a user namespace" } else { "" }
    );
    let logs: Vec<_> = lab.daemons().values().map(bertrace_lab::Process::log).collect();
    let engines: BTreeSet<_> =
        logs.iter().filter_map(|log| log.split_once("running on ")?.1.lines().next()).collect();
    for engine in engines {
        eprintln!("The routers run `bertrace transit` on {engine}.");
    }
    for wire in scenario.wires.iter().filter(|wire| wire.ber > 0.0) {
        let fec = if wire.fec.is_some() { " before FEC" } else { "" };
        eprintln!(
            "The wire from {} to {} flips bits at a rate of {:e}{fec}.",
            wire.from, wire.to, wire.ber
        );
    }
    for wire in scenario.wires.iter().filter(|wire| wire.silent_ber > 0.0) {
        eprintln!(
            "The wire from {} to {} flips bits behind the CRC at a rate of {:e}.",
            wire.from, wire.to, wire.silent_ber
        );
    }
    eprintln!();
}

/// Runs the real sender in the lab; `None` if the user interrupts it.
fn trace(lab: &Lab, program: &Path, shutdown: &Shutdown) -> Result<Option<Report>> {
    if shutdown.interrupts(WARM_UP) {
        return Ok(None);
    }
    let mut command = lab.trace_command(program);
    command.arg("--json");
    let mut sender = lab.node("sender")?.spawn(command)?;
    while !shutdown.interrupts(Duration::from_millis(20)) {
        let Some(output) = sender.try_wait()? else { continue };
        return match serde_json::from_str(&output.stdout) {
            Ok(report) => Ok(Some(report)),
            Err(_) => bail!("the lab's sender failed: {}", output.stderr.trim_end()),
        };
    }
    Ok(None)
}

/// Gives each hop the name of the lab's node at that distance.
fn name_hops(report: &mut Report, lab: &Lab) {
    for path in &mut report.paths {
        let out = path.forward.iter_mut().zip(lab.nodes().iter().skip(1));
        for (hop, node) in out.chain(path.reverse.iter_mut().zip(lab.nodes().iter().rev().skip(1)))
        {
            hop.name = Some(node.name().into());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_example_is_built_in_and_valid() {
        for (name, toml) in BUILT_IN {
            assert!(!Scenario::parse(toml).unwrap().description.is_empty(), "{name}");
        }
        let files = std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/examples")).unwrap();
        let scenarios = files.filter(|file| {
            file.as_ref().unwrap().path().extension().is_some_and(|end| end == "toml")
        });
        assert_eq!(scenarios.count(), BUILT_IN.len());
    }
}
