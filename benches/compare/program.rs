//! The eBPF programs' own time, by `BPF_PROG_TEST_RUN` on those of a running daemon.
//!
//! A program changes its packet, so each run is of one fresh packet. The kernel's reading of the
//! clock around a run is taken off, as measured on a packet that the program lets go at once.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use aya::programs::{SchedClassifier, TestRun, TestRunOptions, loaded_programs};
use bertrace_lab::Process;
use etherparse::{
    IpHeaders, IpNumber, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, PacketBuilder,
};

use crate::figures::{Series, interleave};
use crate::host;
use crate::packets::Kind;

/// The indexes of r1's interfaces.
const INTERFACES: [u32; 2] = [12, 21];
const HOP_LIMIT_AT: usize = 14 + 7;
/// The CRC, the preamble and the gap between frames.
const OVERHEAD: usize = 24;
/// A run that takes longer has been interrupted.
const LONGEST: Duration = Duration::from_micros(10);

fn program(daemon: &Process, name: &'static str) -> Result<SchedClassifier> {
    let files = std::fs::read_dir(format!("/proc/{}/fdinfo", daemon.id()))?;
    let text: String =
        files.filter_map(|file| std::fs::read_to_string(file.ok()?.path()).ok()).collect();
    let ids: Vec<u32> = text
        .lines()
        .filter_map(|line| line.strip_prefix("prog_id:")?.trim().parse().ok())
        .collect();
    // The kernel cuts names short, and the programs for Ethernet are loaded first.
    let info = loaded_programs()
        .flatten()
        .find(|info| ids.contains(&info.id()) && info.name_as_str() == Some(name));
    Ok(SchedClassifier::from_program_info(
        info.context("the daemon lacks a program")?,
        name.into(),
    )?)
}

fn frame(kind: Kind) -> Result<Vec<u8>> {
    let options =
        kind.header().get(2..).map(|options| Ipv6RawExtHeader::new_raw(IpNumber::UDP, options));
    let extensions =
        Ipv6Extensions { hop_by_hop_options: options.transpose()?, ..Ipv6Extensions::default() };
    let (header, mut frame) = (Ipv6Header { hop_limit: 255, ..Ipv6Header::default() }, Vec::new());
    let builder = PacketBuilder::ethernet2([2; 6], [2; 6]).ip(IpHeaders::Ipv6(header, extensions));
    builder.udp(5000, kind.port()).write(&mut frame, &kind.payload())?;
    Ok(frame)
}

/// The nanoseconds of one run, and the frame after it.
fn run_once(
    program: &SchedClassifier,
    frame: &[u8],
    interfaces: [u32; 2],
) -> Result<(f64, Vec<u8>)> {
    // `struct __sk_buff`, up to `ingress_ifindex` and `ifindex`.
    let (context, mut out) = ([&[0; 9], &interfaces[..]].concat(), vec![0; 2048]);
    let context: Vec<_> = context.into_iter().flat_map(u32::to_ne_bytes).collect();
    loop {
        let options = TestRunOptions {
            data_in: Some(frame),
            data_out: Some(&mut out),
            ctx_in: Some(&context),
            ..TestRunOptions::new()
        };
        let result = program.test_run(options)?;
        if result.duration < LONGEST {
            out.truncate(result.data_size_out as usize);
            return Ok((result.duration.as_nanos() as f64, out));
        }
    }
}

fn measure([arrive, depart]: &[SchedClassifier; 2], kind: Kind) -> Result<()> {
    let (sent, [ingress, egress]) = (frame(kind)?, INTERFACES);
    let runs = |routed| {
        [
            (depart, &sent[..], [0, egress]),
            (arrive, &sent, [ingress; 2]),
            (depart, routed, INTERFACES),
        ]
    };
    let mut routed = run_once(arrive, &sent, [ingress; 2])?.1;
    routed[HOP_LIMIT_AT] -= 1;
    let left = run_once(depart, &routed, INTERFACES)?.1;
    let (header, payload) =
        left[14 + 40..].split_at(left.len() - 14 - 40 - 8 - kind.payload().len());
    ensure!(kind.is_filled(header, &payload[8..]), "{} is not filled", kind.name());
    let [floor, came, went] = interleave([21, 1000], |index, _| {
        let (program, frame, interfaces) = runs(&routed)[index];
        Ok([run_once(program, frame, interfaces)?.0, 1.0])
    })?;
    let net = |side: &Series| {
        Series(side.0.iter().zip(&floor.0).map(|(time, floor)| time - floor).collect())
    };
    let (came, went) = (net(&came), net(&went));
    let both = Series(came.0.iter().zip(&went.0).map(|(came, went)| came + went).collect());
    let cores = [10.0, 25.0, 100.0]
        .map(|gbps| both.quantile(0.5) * gbps / (8 * (sent.len() + OVERHEAD)) as f64);
    println!(
        "  {:18}{:6}{:7.0}{:7.0}   {:20}{:6.2}{:6.2}{:6.2}",
        kind.name(),
        sent.len() + 4,
        came.quantile(0.5),
        went.quantile(0.5),
        both.show(0),
        cores[0],
        cores[1],
        cores[2]
    );
    Ok(())
}

pub fn run() -> Result<()> {
    host::pin(&[0])?;
    let mut lab = host::lab("routers = 1\ntransit-args = ['--engine', 'ebpf']")?;
    let daemon = lab.daemons().remove("r1").context("there is no daemon")?;
    let programs = [program(&daemon, "bertrace_arrive")?, program(&daemon, "bertrace_depart")?];
    println!(
        "\neBPF programs       Octets  ns in    out   both                Cores at 10, 25 and 100 Gb/s"
    );
    let kinds = [Kind::Ordinary, Kind::Traced, Kind::Incremental, Kind::Tlvs, Kind::Probe];
    lab.node("r1")?.run(|| kinds.into_iter().try_for_each(|kind| measure(&programs, kind)))?
}
