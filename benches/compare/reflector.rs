//! Reflectors on one core, on loopback, with the load on another.
//!
//! The load sends its requests as one segmented datagram, which makes it faster than any reflector.
//! T3's error is the time from the reply's own timestamp until the kernel has handed it to the device.

use std::io::IoSlice;
use std::net::UdpSocket;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bertrace_lab::Node;
use bertrace_packet::Batch;
use bertrace_wire::lists::List;
use bertrace_wire::stamp::{Mode, Reply};
use bertrace_wire::{CodePoints, Timestamp, tlv};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrStorage, sendmmsg, setsockopt, sockopt};

use crate::figures::{Series, interleave};
use crate::{host, packets};

const NAMES: [&str; 3] = ["bertrace", "stamp-suite", "bare echo"];
const PORTS: [u16; 3] = [8620, 8621, 8622];
const ECHO: usize = 2;
/// The requests in one call. Twice as many are on their way, which the smallest socket buffer holds.
const CHUNK: usize = 32;
const TURN: Duration = Duration::from_millis(25);

fn echo(socket: &UdpSocket, stop: &AtomicBool) -> Result<()> {
    let mut batch = Batch::new(0);
    let mut headers = MultiHeaders::<SockaddrStorage>::preallocate(Batch::CAPACITY, None);
    while !stop.load(Ordering::Relaxed) {
        if batch.receive(socket, 0)? == 0 {
            poll(&mut [PollFd::new(socket.as_fd(), PollFlags::POLLIN)], 100_u8)?;
            continue;
        }
        let letters = (0..).map_while(|index| batch.get(index));
        let (payloads, peers): (Vec<_>, Vec<_>) = letters
            .map(|letter| {
                ([IoSlice::new(letter.bytes)], letter.address().map(SockaddrStorage::from))
            })
            .unzip();
        sendmmsg(socket.as_raw_fd(), &mut headers, &payloads, peers, [], MsgFlags::empty())?;
    }
    Ok(())
}

struct Load {
    socket: UdpSocket,
    is_echo: bool,
    len: usize,
    requests: Vec<u8>,
    batch: Batch,
    /// In microseconds.
    errors: Series,
}

impl Load {
    fn new(node: &Node, index: usize, padding: usize, has_list: bool) -> Result<Self> {
        let mut request = vec![0; 44];
        // A timestamp, and an error estimate with a multiplier.
        (request[4], request[13]) = (0xE0, 1);
        if padding > 0 {
            packets::add_padding(&mut request, padding);
        }
        if has_list {
            tlv::push_request(&mut request, CodePoints::default().type_of(List::Errors), 16);
        }
        let socket = node.run(|| UdpSocket::bind("127.0.0.1:0"))??;
        socket.connect(("127.0.0.1", PORTS[index]))?;
        setsockopt(&socket, sockopt::UdpGsoSegment, &(request.len() as i32))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        setsockopt(&socket, sockopt::RcvBufForce, &(4 << 20))?;
        let (requests, batch) = (request.repeat(CHUNK), Batch::new(64));
        Ok(Self {
            socket,
            is_echo: index == ECHO,
            len: request.len(),
            requests,
            batch,
            errors: Series::default(),
        })
    }

    /// Returns how many replies have come, and how many of them answer their requests.
    fn receive(&mut self) -> Result<[usize; 2]> {
        let (count, mut good) = (self.batch.receive(&self.socket, 0)?, 0);
        for letter in (0..count).filter_map(|index| self.batch.get(index)) {
            let reply = Reply::parse(letter.bytes, Mode::Unauthenticated)?;
            // The flags of the first TLV say whether the padding was checked.
            let is_answer =
                reply.received.0 != 0 && letter.bytes.get(44).is_none_or(|&flags| flags == 0);
            good += usize::from(letter.bytes.len() == self.len && (self.is_echo || is_answer));
            for (.., time) in letter.controls() {
                let [seconds, nanos] = [0, 8]
                    .map(|at| time[at..].first_chunk().copied().map_or(0, u64::from_ne_bytes));
                let left = Timestamp::from_unix_nanos(seconds * 1_000_000_000 + nanos);
                self.errors.0.push(left.nanos_since(reply.origin.sent) as f64 / 1e3);
            }
        }
        Ok([count, good])
    }

    /// Keeps the reflector busy for a turn, and returns its answers and the seconds that they took.
    fn saturate(&mut self) -> Result<[f64; 2]> {
        let (start, mut waiting, mut answers) = (Instant::now(), 0, 0);
        let mut last = start;
        while start.elapsed() < TURN || (waiting > 0 && last.elapsed() < 4 * TURN) {
            if waiting <= CHUNK && start.elapsed() < TURN {
                self.socket.send(&self.requests)?;
                waiting += CHUNK;
            }
            let [count, good] = self.receive()?;
            (waiting, answers) = (waiting.saturating_sub(count), answers + good);
            if count > 0 {
                last = Instant::now();
            }
            // Each look at the socket takes a lock that the reflector needs.
            let pause = Instant::now();
            while count < CHUNK / 2 && pause.elapsed() < Duration::from_micros(20) {}
        }
        ensure!(answers > 0, "a reflector does not answer");
        Ok([answers as f64, (last - start).as_secs_f64()])
    }

    fn trickle(&mut self) -> Result<[f64; 2]> {
        self.socket.send(&self.requests[..self.len])?;
        std::thread::sleep(Duration::from_millis(1));
        Ok([self.receive()?[1] as f64, 1.0])
    }
}

fn measure(node: &Node) -> Result<()> {
    let loads = |padding, has_list| {
        (0..NAMES.len())
            .map(|index| Load::new(node, index, padding, has_list))
            .collect::<Result<Vec<_>>>()
    };
    let mut idle = loads(0, false)?;
    interleave::<2>([1, 1000], |index, _| idle[index].trickle())?;
    let mut errors = vec![("idle", idle)];
    for (title, padding, has_list) in [
        ("44 octets", 0, false),
        ("1400 of BER padding", 1400, false),
        ("padding and an HbH TLV", 1400, true),
    ] {
        let mut loads = loads(padding, has_list)?;
        let rates = interleave::<3>([21, 3], |index, _| loads[index].saturate())?;
        println!("\n{:43}Replies/s{:21}bertrace against it", format!("Reflector, {title}"), "");
        for (name, rate) in NAMES.iter().zip(&rates) {
            println!("  {name:41}{:30}{}", rate.show(0), rates[0].over(rate).show(2));
        }
        errors.push((title, loads));
    }
    println!("\n{:43}{:30}99th percentile", "T3 is early by", "us");
    for (state, loads) in errors {
        for (name, Load { errors, .. }) in NAMES.iter().zip(loads).take(ECHO) {
            println!(
                "  {:41}{:30}{:.1}",
                format!("{name}, {state}"),
                errors.show(1),
                errors.quantile(0.99)
            );
        }
    }
    Ok(())
}

pub fn run() -> Result<()> {
    let (lab, stop) = (host::lab("routers = 0")?, AtomicBool::new(false));
    let node = lab.node("reflector")?;
    host::pin(&[1])?;
    let _reflectors = [
        host::spawn(node, &format!("bertrace reflect --listen 127.0.0.1:{}", PORTS[0]))?,
        host::spawn(node, &format!("stamp-suite -i -S 127.0.0.1 --local-port {}", PORTS[1]))?,
    ];
    let socket = node.run(|| UdpSocket::bind(("127.0.0.1", PORTS[ECHO])))??;
    std::thread::sleep(Duration::from_secs(1));
    std::thread::scope(|scope| {
        scope.spawn(|| echo(&socket, &stop));
        let result = host::pin(&[0]).and_then(|()| measure(node));
        stop.store(true, Ordering::Relaxed);
        result
    })
}
