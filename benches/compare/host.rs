//! Cores, processes and labs.

use std::path::Path;
use std::process::Command;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bertrace_lab::{Lab, Medium, Node, Process, Scenario};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::time::{ClockId, clock_getcpuclockid, clock_gettime};
use nix::unistd::Pid;

pub const PATIENCE: Duration = Duration::from_mins(2);
const BERTRACE: &str = env!("CARGO_BIN_EXE_bertrace");
/// `scripts/bench` builds it for release.
const STAMP_SUITE: &str =
    concat!(env!("CARGO_MANIFEST_DIR"), "/target/tools/release/bin/stamp-suite");

static CORES: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(Pid::from_raw(0)).unwrap_or_default();
    (0..CpuSet::count()).filter(|&core| allowed.is_set(core) == Ok(true)).collect()
});

pub fn describe() -> Result<String> {
    ensure!(CORES.len() >= 2, "the benchmarks need two cores");
    let info = std::fs::read_to_string("/proc/cpuinfo")?;
    let model = info
        .lines()
        .find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1.trim()));
    let kernel = nix::sys::utsname::uname()?;
    Ok(format!(
        "{} cores of {}, Linux {}",
        CORES.len(),
        model.unwrap_or("a processor"),
        kernel.release().display()
    ))
}

/// The time that a virtual machine's host has kept from it, and all its time.
pub fn stolen_and_all_ticks() -> Result<[f64; 2]> {
    let text = std::fs::read_to_string("/proc/stat")?;
    let ticks = text.split_whitespace().skip(1).take(8).map(str::parse);
    let ticks = ticks.collect::<Result<Vec<f64>, _>>()?;
    Ok([*ticks.last().context("/proc/stat is empty")?, ticks.iter().sum()])
}

/// The number of the first or the second core.
fn number(core: usize) -> usize {
    // Neighbouring numbers can be two threads of one core, and the first serves most interrupts.
    CORES[CORES.len() - 1 - core * (CORES.len() / 2 - 1).max(1)]
}

/// Pins this thread, and all that it starts from now on, to some of the first two cores.
pub fn pin(cores: &[usize]) -> Result<()> {
    let mut set = CpuSet::new();
    cores.iter().try_for_each(|&core| set.set(number(core)))?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

/// Has `core` process what an interface receives. On veth, that is otherwise the sender's work.
pub fn steer(node: &Node, interface: &str, core: usize) -> Result<()> {
    let mask = format!("{:x}{}", 1_u32 << (number(core) % 32), ",0".repeat(number(core) / 32));
    let script = format!(
        "mount -t sysfs sysfs /sys && echo {mask} >/sys/class/net/{interface}/queues/rx-0/rps_cpus"
    );
    let mut command = Command::new("unshare");
    command.args(["--mount", "sh", "-c", &script]);
    let output = node.spawn(command)?.wait(PATIENCE)?;
    ensure!(output.status.success(), "cannot steer packets: {}", output.stderr);
    Ok(())
}

/// A lab on veth, with the routers' daemons but no reflector.
pub fn lab(toml: &str) -> Result<Lab> {
    let mut lab = Lab::build(&Scenario::parse(toml)?, Medium::Veth)?;
    lab.start(Path::new(BERTRACE))?;
    lab.daemons().remove("reflector");
    Ok(lab)
}

/// Starts words that are split at spaces.
pub fn spawn(node: &Node, line: &str) -> Result<Process> {
    let mut words = line.split_whitespace();
    let mut command = Command::new(match words.next().unwrap_or_default() {
        "bertrace" => BERTRACE,
        "stamp-suite" => STAMP_SUITE,
        program => program,
    });
    command.args(words);
    Ok(node.spawn(command)?)
}

pub fn run(node: &Node, line: &str) -> Result<String> {
    let output = spawn(node, line)?.wait(PATIENCE)?;
    ensure!(output.status.success(), "{line}: {}", output.stderr);
    Ok(output.stdout)
}

/// In seconds, in and out of the kernel: of a process, or else of this thread.
pub fn cpu_time(process: Option<&Process>) -> Result<f64> {
    let clock = process.map(|process| clock_getcpuclockid(Pid::from_raw(process.id() as i32)));
    let clock = clock.transpose()?.unwrap_or(ClockId::CLOCK_THREAD_CPUTIME_ID);
    Ok(Duration::from(clock_gettime(clock)?).as_secs_f64())
}

/// `key` is `VmRSS` for the resident memory, or `VmHWM` for its peak.
pub fn megabytes(process: &Process, key: &str) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    let line = status.lines().find(|line| line.starts_with(key)).context("it has ended")?;
    Ok(line.split_whitespace().nth(1).unwrap_or_default().parse::<f64>()? * 1024.0 / 1e6)
}
