//! What the monitor costs at scale, and the router's daemon at rest.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bertrace_lab::Process;
use serde_json::Value;

use crate::figures::Series;
use crate::host::{self, cpu_time, megabytes};

/// The percent of a core that each process uses, in this many spans of time.
fn shares<const N: usize>(
    processes: [&Process; N],
    count: usize,
    span: Duration,
) -> Result<[Series; N]> {
    let mut shares = [(); N].map(|()| Series::default());
    for _ in 0..count {
        let (start, before) = (Instant::now(), processes.map(|process| cpu_time(Some(process))));
        std::thread::sleep(span);
        for ((shares, process), before) in shares.iter_mut().zip(processes).zip(before) {
            shares
                .0
                .push(100.0 * (cpu_time(Some(process))? - before?) / start.elapsed().as_secs_f64());
        }
    }
    Ok(shares)
}

/// Every target is three routers away. Those and the reflector work on another core, as if on other
/// machines. The peak of memory includes one scrape.
pub fn monitor() -> Result<()> {
    println!(
        "\n{:43}{:24}{:10}{:12}Replies/s",
        "Monitor, a probe a second to each", "% of a core", "Peak MB", "us/probe"
    );
    for targets in [1000, 10_000] {
        host::pin(&[1])?;
        let lab = host::lab("routers = 3")?;
        for (link, node) in (1..).zip(["sender", "r1", "r2", "r3"]) {
            host::run(lab.node(node)?, &format!("ip route add fd00::/64 via 2001:db8:{link}::2"))?;
        }
        host::steer(lab.node("r1")?, "eth0", 1)?;
        let (near, far) = (lab.node("sender")?, lab.node("reflector")?);
        host::run(far, "ip route add local fd00::/64 dev lo")?;
        host::run(far, "sysctl net.ipv6.ip_nonlocal_bind=1")?;
        let _reflector = host::spawn(far, "bertrace reflect")?;
        let (file, target) = (tempfile::NamedTempFile::new()?, |host| {
            format!("[[target]]\naddress = 'fd00::{host:x}'\n")
        });
        std::fs::write(&file, (1..=targets).map(target).collect::<Vec<_>>().concat())?;
        host::pin(&[0])?;
        let mut monitor =
            host::spawn(near, &format!("bertrace monitor -n {}", file.path().display()))?;
        monitor.wait_for("watching", host::PATIENCE)?;
        host::pin(&[1])?;
        // The targets start within one round, and report at the end of their first.
        std::thread::sleep(Duration::from_secs(21));
        let answered = || {
            let status: Value = serde_json::from_str(&host::run(far, "bertrace status --json")?)?;
            anyhow::Ok((
                status["daemons"][0]["packets"]["answered"].as_f64().context("no count")?,
                Instant::now(),
            ))
        };
        let (before, [share], after) =
            (answered()?, shares([&monitor], 5, Duration::from_secs(2))?, answered()?);
        let scrape = || {
            let (mut server, mut page) = (TcpStream::connect("127.0.0.1:9862")?, String::new());
            server.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
            server.read_to_string(&mut page).map(|_| page)
        };
        let page = near.run(scrape)??;
        let up = page
            .lines()
            .filter(|line| line.starts_with("bertrace_target_up") && line.ends_with(" 1"));
        ensure!(up.count() == targets, "some targets are not up");
        let rate = (after.0 - before.0) / (after.1 - before.1).as_secs_f64();
        println!(
            "  {:41}{:24}{:<10.1}{:<12.1}{rate:.0}",
            format!("{targets} targets"),
            share.show(1),
            megabytes(&monitor, "VmHWM")?,
            1e4 * share.quantile(0.5) / rate
        );
    }
    Ok(())
}

pub fn rest() -> Result<()> {
    host::pin(&[0])?;
    let start = |engine| {
        let lab = host::lab("routers = 1\nwithout-bertrace = ['r1']")?;
        for first in [2, 4, 6] {
            host::run(
                lab.node("r1")?,
                &format!("ip link add eth{first} up type veth peer name eth{}", first + 1),
            )?;
            host::run(lab.node("r1")?, &format!("ip link set eth{} up", first + 1))?;
        }
        let mut daemon =
            host::spawn(lab.node("r1")?, &format!("bertrace transit eth* --engine {engine}"))?;
        daemon.wait_for("running on", host::PATIENCE)?;
        anyhow::Ok((engine, daemon, lab))
    };
    let daemons = [start("ebpf")?, start("userspace")?];
    let shares =
        shares(daemons.each_ref().map(|(_, daemon, _)| daemon), 5, Duration::from_secs(3))?;
    println!("\n{:43}{:24}{:10}At its start", "Transit at rest, 8 interfaces", "% of a core", "MB");
    for ((engine, daemon, _), share) in daemons.iter().zip(shares) {
        println!(
            "  {engine:41}{:24}{:<10.1}{:.1}",
            share.show(2),
            megabytes(daemon, "VmRSS")?,
            megabytes(daemon, "VmHWM")?
        );
    }
    Ok(())
}
