//! Forwarding rate with an IOAM trace in every packet: `sudo cargo bench --bench forwarding`.
//!
//! Each contender is a sender, a router and a receiver, joined by veth and pinned to one core.
//! The kernel forwards and delivers a packet within the call that sends it, so the time to send a
//! batch is the time of the whole path. The contenders take turns of a few milliseconds, and only packets
//! that arrive with the router's entry count.

use std::io::{IoSlice, IoSliceMut};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bertrace_lab::{Family, Lab, Medium, Scenario};
use bertrace_wire::ioam::{Allocation, Search, Shape, Trace, TraceType};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrIn6, recvmsg, sendmmsg, setsockopt,
};
use nix::unistd::Pid;

const BATCH: usize = 64;
const BATCHES_PER_TURN: usize = 10;
const TURNS_PER_ROUND: usize = 20;
const ROUNDS: usize = 21;

/// Each with its scenario, and whether its router writes an entry. The first is the reference.
const CONTENDERS: [(&str, &str, bool); 4] = [
    ("kernel IOAM", "kernel-ioam = ['r1']", true),
    ("bertrace, eBPF", "transit-args = ['--engine', 'ebpf']", true),
    ("bertrace, userspace", "transit-args = ['--engine', 'userspace']", true),
    ("untouched", "without-bertrace = ['r1']", false),
];

#[allow(unsafe_code)]
mod option {
    use nix::{libc, setsockopt_impl, sockopt_impl};

    sockopt_impl!(ReceiveHopByHop, SetOnly, libc::IPPROTO_IPV6, libc::IPV6_RECVHOPOPTS, bool);
    sockopt_impl!(HopByHop, SetOnly, libc::IPPROTO_IPV6, libc::IPV6_HOPOPTS, [u8; 64]);
}

struct Contender {
    sender: UdpSocket,
    receiver: UdpSocket,
    writes: bool,
    /// Whether the router's work is done by a process, after the sending call has returned.
    is_queued: bool,
    _lab: Lab,
}

impl Contender {
    fn new(toml: &str, writes: bool) -> Result<Self> {
        let mut lab = Lab::build(&Scenario::parse(&format!("routers = 1\n{toml}"))?, Medium::Veth)?;
        lab.start(Path::new(env!("CARGO_BIN_EXE_bertrace")))?;
        let far_end = lab.node("reflector")?;
        let receiver = far_end.run(|| UdpSocket::bind((far_end.address(Family::Ipv6), 9)))??;
        setsockopt(&receiver, option::ReceiveHopByHop, &true)?;
        receiver.set_read_timeout(Some(Duration::from_secs(1)))?;
        let sender = lab.node("sender")?.run(|| UdpSocket::bind("[::]:0"))??;
        sender.connect(receiver.local_addr()?)?;
        let trace_type = TraceType::from_bits(&[0, 1, 12]);
        let shape =
            Shape { allocation: Allocation::Preallocated, namespace: 0, trace_type, room: 48 };
        setsockopt(&sender, option::HopByHop, &shape.header()[..].try_into()?)?;
        Ok(Self { sender, receiver, writes, is_queued: toml.contains("userspace"), _lab: lab })
    }

    /// The time that one batch takes, and how many of its packets count.
    fn batch(&self) -> Result<(Duration, usize)> {
        let (payloads, mut headers) = (
            [[IoSlice::new(&[0; 64])]; BATCH],
            MultiHeaders::<SockaddrIn6>::preallocate(BATCH, None),
        );
        let start = Instant::now();
        sendmmsg(
            self.sender.as_raw_fd(),
            &mut headers,
            &payloads,
            [None; BATCH],
            [],
            MsgFlags::empty(),
        )?;
        let sent = start.elapsed();
        let good = (0..BATCH)
            .map_while(|_| self.receive().ok())
            .filter(|&filled| filled == self.writes)
            .count();
        // A queue's time can only be taken up to the last arrival, which charges it for receiving too.
        Ok((if self.is_queued { start.elapsed() } else { sent }, good))
    }

    /// Whether the next packet has an entry of node 1.
    fn receive(&self) -> Result<bool> {
        let (mut payload, mut control) = ([0; 64], [0; 128]);
        let mut slices = [IoSliceMut::new(&mut payload)];
        let message = recvmsg::<()>(
            self.receiver.as_raw_fd(),
            &mut slices,
            Some(&mut control),
            MsgFlags::empty(),
        )?;
        let Some(ControlMessageOwned::Unknown(header)) = message.cmsgs()?.next() else {
            return Ok(false);
        };
        let Search::Found(trace) = Trace::find(&header.data_bytes, Some(0))? else {
            return Ok(false);
        };
        Ok(trace.entries(&header.data_bytes).flatten().any(|entry| entry.node_id == Some(1)))
    }
}

/// The lower quartile, the median and the upper quartile.
fn quartiles(values: impl Iterator<Item = f64>) -> [f64; 3] {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    [1, 2, 3].map(|quarter| values[quarter * (values.len() - 1) / 4])
}

fn main() -> Result<()> {
    let mut core = CpuSet::new();
    core.set(sched_getcpu()?)?;
    sched_setaffinity(Pid::from_raw(0), &core)?;
    let contenders = CONTENDERS
        .iter()
        .map(|(_, toml, writes)| Contender::new(toml, *writes))
        .collect::<Result<Vec<_>>>()?;

    let mut rounds = Vec::new();
    for _ in 0..ROUNDS {
        let mut totals = vec![(Duration::ZERO, 0); contenders.len()];
        for turn in 0..TURNS_PER_ROUND * contenders.len() {
            // The order shifts, so that no contender always follows the same one.
            let index = (turn + turn / contenders.len()) % contenders.len();
            for _ in 0..BATCHES_PER_TURN {
                let (time, good) = contenders[index].batch()?;
                ensure!(good > 0, "{} delivers nothing that counts", CONTENDERS[index].0);
                totals[index] = (totals[index].0 + time, totals[index].1 + good);
            }
        }
        rounds.push(
            totals
                .iter()
                .map(|(time, good)| time.as_secs_f64() * 1e6 / *good as f64)
                .collect::<Vec<_>>(),
        );
    }
    println!("{:20}  {:>9}  rate against the kernel's IOAM (quartiles)", "", "us/packet");
    for (index, (name, ..)) in CONTENDERS.iter().enumerate() {
        let [_, time, _] = quartiles(rounds.iter().map(|round| round[index]));
        let [low, ratio, high] = quartiles(rounds.iter().map(|round| round[0] / round[index]));
        println!("{name:20}  {time:9.2}  {ratio:.3} ({low:.3} to {high:.3})");
    }
    Ok(())
}
