//! The forwarding rate: a sender, a router and a receiver, joined by veth, all on one core.
//!
//! The kernel forwards and delivers a packet within the call that sends it. So a packet's time is
//! the CPU time of that call, and all that the router's daemon uses meanwhile. Only packets that
//! arrive with the router's entries count.

use std::io::IoSlice;
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::{Result, ensure};
use bertrace_lab::{Family, Lab, Process};
use bertrace_packet::Batch;
use nix::libc;
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn6, sendmmsg, setsockopt, sockopt};

use crate::figures::interleave;
use crate::host::{self, cpu_time};
use crate::packets::Kind;

const BURST: usize = 256;
const ROUNDS_AND_TURNS: [usize; 2] = [30, 40];
/// Where a lab's structures fall in the caches is worth a percent, so the rounds use several.
const COPIES: usize = 6;

#[allow(unsafe_code)]
mod option {
    // The macro calls `setsockopt` with a pointer to the value, and with its size.
    use nix::{libc, setsockopt_impl, sockopt_impl};

    sockopt_impl!(ReceiveHopByHop, SetOnly, libc::IPPROTO_IPV6, libc::IPV6_RECVHOPOPTS, bool);
    sockopt_impl!(HopByHop, SetOnly, libc::IPPROTO_IPV6, libc::IPV6_HOPOPTS, [u8; 64]);
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Router {
    Untouched,
    Kernel,
    Ebpf,
    Userspace,
}

impl Router {
    const ALL: [Self; 4] = [Self::Untouched, Self::Kernel, Self::Ebpf, Self::Userspace];

    fn name(self) -> &'static str {
        ["untouched", "kernel IOAM", "eBPF", "userspace"][self as usize]
    }

    fn lab(self) -> Result<(Option<Process>, Lab)> {
        let toml = [
            "without-bertrace = ['r1']",
            "kernel-ioam = ['r1']",
            "transit-args = ['--engine', 'ebpf']",
            "transit-args = ['--engine', 'userspace']",
        ];
        let mut lab = host::lab(&format!("routers = 1\n{}", toml[self as usize]))?;
        Ok((lab.daemons().remove("r1"), lab))
    }
}

struct Path<'a> {
    kind: Kind,
    router: Router,
    daemon: Option<&'a Process>,
    payload: Vec<u8>,
    sender: UdpSocket,
    receiver: UdpSocket,
}

impl<'a> Path<'a> {
    fn new(kind: Kind, router: Router, (daemon, lab): &'a (Option<Process>, Lab)) -> Result<Self> {
        let far_end = lab.node("reflector")?;
        let receiver =
            far_end.run(|| UdpSocket::bind((far_end.address(Family::Ipv6), kind.port())))??;
        setsockopt(&receiver, option::ReceiveHopByHop, &true)?;
        setsockopt(&receiver, sockopt::RcvBufForce, &(4 << 20))?;
        let sender = lab.node("sender")?.run(|| UdpSocket::bind("[::]:0"))??;
        sender.connect(receiver.local_addr()?)?;
        setsockopt(&sender, sockopt::Ipv6Ttl, &255)?;
        if !kind.header().is_empty() {
            setsockopt(&sender, option::HopByHop, &kind.header()[..].try_into()?)?;
        }
        Ok(Self {
            kind,
            router,
            daemon: daemon.as_ref(),
            payload: kind.payload(),
            sender,
            receiver,
        })
    }

    /// The microseconds that one burst takes, and how many of its packets count.
    fn burst(&self, batch: &mut Batch) -> Result<[f64; 2]> {
        let payloads = [[IoSlice::new(&self.payload)]; BURST];
        let mut headers = MultiHeaders::<SockaddrIn6>::preallocate(BURST, None);
        let daemon_time = || self.daemon.map_or(Ok(0.0), |daemon| cpu_time(Some(daemon)));
        let (daemon_start, start) = (daemon_time()?, cpu_time(None)?);
        sendmmsg(
            self.sender.as_raw_fd(),
            &mut headers,
            &payloads,
            [None; BURST],
            [],
            MsgFlags::empty(),
        )?;
        let (time, mut arrived, mut good, mut waits) = (cpu_time(None)? - start, 0, 0, 0);
        while arrived < BURST && waits < 100 {
            if batch.receive(&self.receiver, 0)? == 0 {
                std::thread::sleep(Duration::from_millis(1));
                waits += 1;
            }
            for letter in (0..).map_while(|index| batch.get(index)) {
                let header = letter.controls().find(|control| control.1 == libc::IPV6_HOPOPTS);
                let header = header.map_or(&[][..], |control| control.2);
                let is_whole = header.len() == self.kind.header().len();
                arrived += 1;
                good += u32::from(
                    is_whole
                        && (self.router == Router::Untouched
                            || self.kind.is_filled(header, letter.bytes)),
                );
            }
        }
        ensure!(good > 0, "{} delivers nothing that counts", self.router.name());
        Ok([1e6 * (time + daemon_time()? - daemon_start), good.into()])
    }
}

pub fn run() -> Result<()> {
    use Router::{Ebpf, Kernel, Untouched, Userspace};
    host::pin(&[0])?;
    let copy = |_| Router::ALL.into_iter().map(Router::lab).collect::<Result<Vec<_>>>();
    let (labs, mut batch) = ((0..COPIES).map(copy).collect::<Result<Vec<_>>>()?, Batch::new(128));
    println!("\n{:31}{:>9}   {:18}Rate against it", "Forwarding", "us/packet", "Reference");
    for (kind, routers @ [reference, own]) in [
        (Kind::Traced, [Kernel, Ebpf]),
        (Kind::Ordinary, [Untouched, Ebpf]),
        (Kind::Tlvs, [Untouched, Ebpf]),
        (Kind::Probe, [Untouched, Ebpf]),
        (Kind::Traced, [Untouched, Userspace]),
        (Kind::Tlvs, [Untouched, Userspace]),
        (Kind::Ordinary, [Untouched, Userspace]),
    ] {
        let paths = labs
            .iter()
            .flat_map(|labs| routers.map(|router| Path::new(kind, router, &labs[router as usize])));
        let paths = paths.collect::<Result<Vec<_>>>()?;
        let [theirs, ours] = interleave(ROUNDS_AND_TURNS, |index, round| {
            paths[round % COPIES * 2 + index].burst(&mut batch)
        })?;
        println!(
            "  {:29}{:9.2}   {:12}{:5.2} {}",
            format!("{}, {}", own.name(), kind.name()),
            ours.quantile(0.5),
            reference.name(),
            theirs.quantile(0.5),
            theirs.over(&ours).show(3)
        );
    }
    Ok(())
}
