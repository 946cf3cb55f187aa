//! A wire: one direction of a link, between two packet sockets.
//!
//! It flips bits, drops the frames whose CRC then fails, and counts them in a file, where the
//! receiving node reads its counters. That file is all that the node learns of the fault.

mod fec;
mod line;
mod noise;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, bounded};
pub use fec::Code;
use line::Line;
use parking_lot::Mutex;
use pnet::datalink::{self, Channel, DataLinkReceiver, DataLinkSender, NetworkInterface};

use crate::{Context, Error};

/// How soon a reader notices that its wire is gone.
const READ_TIMEOUT: Duration = Duration::from_millis(100);

/// What a wire does to its frames. See [`WireSpec`](crate::WireSpec).
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Conditions {
    /// The share of bits flipped on the line.
    pub ber: f64,
    /// The share of bits flipped in the nodes' packets behind the CRC.
    pub silent_ber: f64,
    /// The octets at the start of each IP packet that this spares.
    pub silent_offset: usize,
    /// The code that repairs the flips on the line.
    pub fec: Option<Code>,
    /// The share of the nodes' frames dropped with no error counted.
    pub loss: f64,
    /// The time that a frame takes.
    pub delay: Duration,
    /// Whether it drops IPv6 packets with a Hop-by-Hop header.
    pub drop_hop_by_hop: bool,
    /// The background traffic.
    pub traffic_mbps: f64,
    /// The nominal speed.
    pub speed_mbps: u32,
}

/// What a wire has done, background traffic included.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct Counts {
    /// Octets put on the line.
    pub sent_bytes: u64,
    /// Frames delivered.
    pub packets: u64,
    /// Their octets.
    pub bytes: u64,
    /// Frames that failed their CRC.
    pub crc_errors: u64,
    /// Bits flipped, on a wire without FEC.
    pub flipped_bits: u64,
    /// Bits flipped behind the CRC.
    pub silent_bits: u64,
    /// Frames dropped before the line.
    pub dropped: u64,
}

/// What became of a frame.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fate {
    /// It arrived.
    Delivered,
    /// It was damaged, and failed its CRC.
    CrcError,
    /// It was dropped before the line.
    Dropped,
}

/// A frame that a node sent, as it left the wire.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Frame {
    /// From the Ethernet header on.
    pub bytes: Vec<u8>,
    /// As the node sent it.
    pub sent: Vec<u8>,
    /// What became of it.
    pub fate: Fate,
}

/// One end of a link, among the wires.
#[derive(Debug)]
pub(crate) struct Plug {
    /// The interface whose peer is the node's.
    pub index: u32,
    /// The node's address on the link.
    pub mac: [u8; 6],
    /// The file with the counters of the node's interface.
    pub counters: PathBuf,
    /// The wire that starts here.
    pub sends: Conditions,
    /// The lab's seed, and this wire's stream of it.
    pub seed: (u64, u64),
}

#[derive(Debug)]
struct Shared {
    conditions: Mutex<Conditions>,
    counts: Mutex<Counts>,
    recording: Mutex<Option<Vec<Frame>>>,
    stopped: AtomicBool,
}

impl Shared {
    fn is_stopped(&self) -> bool {
        self.stopped.load(Ordering::Relaxed)
    }
}

/// A running wire.
#[derive(Debug)]
pub struct Wire {
    shared: Arc<Shared>,
    input: Sender<Vec<u8>>,
    line: Option<JoinHandle<()>>,
}

impl Wire {
    /// The wires that start at each of `plugs`. Call it in the namespace of their interfaces.
    pub(crate) fn pair(plugs: &[Plug; 2], mtu: u16) -> Result<[Self; 2], Error> {
        let [near, far] = plugs.each_ref().map(|plug| {
            let (counts, recording, stopped) = Default::default();
            Arc::new(Shared { conditions: Mutex::new(plug.sends), counts, recording, stopped })
        });
        let ((to_near, from_near), (to_far, from_far)) = (open(&plugs[0])?, open(&plugs[1])?);
        let out =
            Line::new([&plugs[0], &plugs[1]], mtu, [Arc::clone(&near), Arc::clone(&far)], to_far);
        let back =
            Line::new([&plugs[1], &plugs[0]], mtu, [Arc::clone(&far), Arc::clone(&near)], to_near);
        Ok([Self::start(near, from_near, out)?, Self::start(far, from_far, back)?])
    }

    fn start(
        shared: Arc<Shared>,
        mut socket: Box<dyn DataLinkReceiver>,
        line: Line,
    ) -> Result<Self, Error> {
        let conditions = *shared.conditions.lock();
        line.publish(Instant::now(), &conditions).doing("write a counter file")?;
        let (input, frames) = bounded(4096);
        let (theirs, queue) = (Arc::clone(&shared), input.clone());
        std::thread::spawn(move || {
            while !theirs.is_stopped() {
                match socket.next() {
                    Ok(frame) => drop(queue.send(frame.to_vec())),
                    Err(error) if error.kind() == io::ErrorKind::TimedOut => {}
                    // The interface is down or gone.
                    Err(_) => std::thread::sleep(READ_TIMEOUT),
                }
            }
        });
        Ok(Self { shared, input, line: Some(std::thread::spawn(move || line.run(&frames))) })
    }

    /// Changes what it does from now on.
    pub fn set(&self, change: impl FnOnce(&mut Conditions)) {
        change(&mut self.shared.conditions.lock());
    }

    /// What it has done so far.
    pub fn counts(&self) -> Counts {
        *self.shared.counts.lock()
    }

    /// Starts to keep the nodes' frames, up to 100,000, and returns those kept since the last call.
    pub fn record(&self) -> Vec<Frame> {
        self.shared.recording.lock().replace(Vec::new()).unwrap_or_default()
    }

    /// Carries `frame` as if the sending node had sent it.
    pub fn inject(&self, frame: Vec<u8>) {
        // The line outlives every use of the wire.
        let _ = self.input.send(frame);
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.shared.stopped.store(true, Ordering::Relaxed);
        // The line must have stopped writing before its directory is removed.
        let _ = self.line.take().map(JoinHandle::join);
    }
}

type Sockets = (Box<dyn DataLinkSender>, Box<dyn DataLinkReceiver>);

fn open(plug: &Plug) -> Result<Sockets, Error> {
    let interface = NetworkInterface {
        name: String::new(),
        description: String::new(),
        index: plug.index,
        mac: None,
        ips: Vec::new(),
        flags: 0,
    };
    let config = datalink::Config {
        read_buffer_size: 1 << 16,
        read_timeout: Some(READ_TIMEOUT),
        ..datalink::Config::default()
    };
    match datalink::channel(&interface, config).doing("open a packet socket")? {
        Channel::Ethernet(sender, receiver) => Ok((sender, receiver)),
        _ => Err(io::ErrorKind::Unsupported).doing("open a packet socket"),
    }
}
