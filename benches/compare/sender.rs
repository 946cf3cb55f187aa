//! Senders at their fastest on one core, on loopback, with bertrace's reflector on another.
//!
//! The rate is the replies that a sender reports, over the time in which datagrams were flowing.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bertrace_lab::{Node, Process};
use serde_json::Value;

use crate::figures::interleave;
use crate::host;

const OURS: &str = "bertrace 127.0.0.1 -n --json -i 1us --padding 1400 --poll 10ms --timeout 1s";
const THEIRS: &str =
    "stamp-suite -r 127.0.0.1 -S 127.0.0.1 -L 1 --ber --ber-padding-size 1400 --output-format json";
/// stamp-suite reads no reply while a probe is due, so it is fastest at one of these intervals.
const MICROSECONDS: [u32; 8] = [6, 8, 10, 12, 14, 17, 20, 30];
const COUNT: u32 = 300_000;

fn datagrams(reflector: &Process) -> Result<String> {
    let counts = std::fs::read_to_string(format!("/proc/{}/net/snmp", reflector.id()))?;
    Ok(counts.lines().rfind(|line| line.starts_with("Udp:")).unwrap_or_default().into())
}

/// The replies, their seconds, and the sender's peak memory.
fn test(node: &Node, reflector: &Process, line: &str, count: u32) -> Result<[f64; 3]> {
    let mut seen = datagrams(reflector)?;
    host::pin(&[0])?;
    let (mut sender, mut span, mut peak) =
        (host::spawn(node, &format!("{line} -c {count}"))?, None, 0.0);
    host::pin(&[1])?;
    loop {
        std::thread::sleep(Duration::from_millis(5));
        if std::mem::replace(&mut seen, datagrams(reflector)?) != seen {
            span = Some((span.map_or_else(Instant::now, |(first, _)| first), Instant::now()));
        }
        peak = host::megabytes(&sender, "VmHWM").unwrap_or(peak);
        let Some(output) = sender.try_wait()? else { continue };
        let report: Value = serde_json::from_str(&output.stdout)
            .with_context(|| format!("{line}: {}", output.stderr))?;
        let (replies, (first, last)) = report["received"]
            .as_f64()
            .or(report["packets_received"].as_f64())
            .zip(span)
            .context("no reply came")?;
        return Ok([replies, (last - first).as_secs_f64(), peak]);
    }
}

pub fn run() -> Result<()> {
    let lab = host::lab("routers = 0")?;
    let node = lab.node("reflector")?;
    host::pin(&[1])?;
    let mut reflector = host::spawn(node, "bertrace reflect --listen 127.0.0.1:862")?;
    reflector.wait_for("listening on", host::PATIENCE)?;
    let mut best = (0.0, 0);
    for interval in MICROSECONDS {
        let [replies, seconds, _] =
            test(node, &reflector, &format!("{THEIRS} -d {interval}us"), COUNT / 4)?;
        if replies / seconds > best.0 {
            best = (replies / seconds, interval);
        }
    }
    let senders = [
        (format!("stamp-suite, every {} us", best.1), format!("{THEIRS} -d {}us", best.1)),
        ("bertrace, with the same TLVs".into(), format!("{OURS} --hbh-tlvs none --checksum")),
        ("bertrace, with HbH TLVs and no checksum".into(), OURS.into()),
    ];
    let mut peaks = [0.0; 3];
    let rates = interleave::<3>([7, 1], |index, _| {
        let [replies, seconds, peak] = test(node, &reflector, &senders[index].1, COUNT)?;
        peaks[index] = peak;
        Ok([replies, seconds])
    })?;
    println!(
        "\n{:43}{:30}{:24}MB at 300,000 and 900,000",
        "Sender, 1400 octets of BER padding", "Replies/s", "Against stamp-suite"
    );
    for (((name, line), rate), peak) in senders.iter().zip(&rates).zip(peaks) {
        let [.., later] = test(node, &reflector, line, 3 * COUNT)?;
        println!(
            "  {name:41}{:30}{:24}{peak:.1}, {later:.1}",
            rate.show(0),
            rate.over(&rates[0]).show(2)
        );
    }
    Ok(())
}
