//! Senders at their fastest on one core, on loopback, with bertrace's reflector on another.
//!
//! The rate is the replies that a sender reports, over the time in which datagrams were flowing.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bertrace_lab::{Node, Process};
use serde_json::Value;

use crate::figures::interleave;
use crate::host;

/// Each with its command line, and the key of its replies.
const SENDERS: [(&str, &str, &str); 2] = [
    (
        "bertrace",
        "bertrace 127.0.0.1 -n --json -i 1us --padding 1400 --hbh-tlvs none --poll 10ms --timeout 1s -c",
        "received",
    ),
    (
        "stamp-suite",
        "stamp-suite -r 127.0.0.1 -S 127.0.0.1 -d 0 -L 1 --ber --ber-padding-size 1400 --output-format json -c",
        "packets_received",
    ),
];
const COUNT: u32 = 100_000;

fn datagrams(reflector: &Process) -> Result<String> {
    let counts = std::fs::read_to_string(format!("/proc/{}/net/snmp", reflector.id()))?;
    Ok(counts.lines().rfind(|line| line.starts_with("Udp:")).unwrap_or_default().into())
}

/// The replies, their seconds, and the sender's peak memory.
fn test(node: &Node, reflector: &Process, index: usize, count: u32) -> Result<[f64; 3]> {
    let ((name, line, key), mut seen) = (SENDERS[index], datagrams(reflector)?);
    host::pin(&[0])?;
    let (mut sender, mut span, mut peak) =
        (host::spawn(node, &format!("{line} {count}"))?, None, 0.0);
    host::pin(&[1])?;
    loop {
        std::thread::sleep(Duration::from_millis(5));
        if std::mem::replace(&mut seen, datagrams(reflector)?) != seen {
            span = Some((span.map_or_else(Instant::now, |(first, _)| first), Instant::now()));
        }
        peak = host::megabytes(&sender, "VmHWM").unwrap_or(peak);
        let Some(output) = sender.try_wait()? else { continue };
        let report: Value = serde_json::from_str(&output.stdout)
            .with_context(|| format!("{name}: {}", output.stderr))?;
        let (replies, (first, last)) = report[key].as_f64().zip(span).context("no reply came")?;
        return Ok([replies, (last - first).as_secs_f64(), peak]);
    }
}

pub fn run() -> Result<()> {
    let lab = host::lab("routers = 0")?;
    let node = lab.node("reflector")?;
    host::pin(&[1])?;
    let mut reflector = host::spawn(node, "bertrace reflect --listen 127.0.0.1:862")?;
    reflector.wait_for("listening on", host::PATIENCE)?;
    let mut peaks = [0.0; 2];
    let rates = interleave::<2>([5, 1], |index, _| {
        let [replies, seconds, peak] = test(node, &reflector, index, COUNT)?;
        peaks[index] = peak;
        Ok([replies, seconds])
    })?;
    println!(
        "\n{:43}{:30}{:24}MB at 100,000 and 500,000",
        "Sender, 1400 octets of BER padding", "Replies/s", "bertrace against it"
    );
    for (index, rate) in rates.iter().enumerate() {
        let [.., later] = test(node, &reflector, index, 5 * COUNT)?;
        println!(
            "  {:41}{:30}{:24}{:.1}, {later:.1}",
            SENDERS[index].0,
            rate.show(0),
            rates[0].over(rate).show(2),
            peaks[index]
        );
    }
    Ok(())
}
