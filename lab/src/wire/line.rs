//! The thread behind one wire: it carries frames, adds background traffic, and keeps the counters.

use std::collections::VecDeque;
use std::fmt::Write as _;
use std::fs::{self, File};
use std::io::{self, Write as _};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use crossbeam::channel::Receiver;
use etherparse::{EtherType, Ethernet2Header};
use pnet::datalink::DataLinkSender;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::fec::Decoder;
use super::noise::Noise;
use super::{Conditions, Fate, Frame, Plug, Shared};

/// How often background frames are sent.
const TICK: Duration = Duration::from_millis(10);
/// How often the counters are written.
const PUBLISH_INTERVAL: Duration = Duration::from_millis(40);
/// The most frames that a delay holds; more are dropped.
const MAX_IN_FLIGHT: usize = 8192;
const MAX_RECORDED: usize = 100_000;
/// IEEE's type for local experiments. The receiving kernel counts these frames and drops them.
const BACKGROUND: EtherType = EtherType(0x88B5);

pub(super) struct Line {
    shared: Arc<Shared>,
    /// The other direction, whose frames this line's receiver sends.
    opposite: Arc<Shared>,
    output: Box<dyn DataLinkSender>,
    counters: PathBuf,
    /// One moment on both clocks, so that the files' dates are exactly as far apart as their counts.
    started: (Instant, SystemTime),
    background: Vec<u8>,
    /// Octets of background traffic that are due.
    owed: f64,
    in_flight: VecDeque<(Instant, Vec<u8>)>,
    noise: Noise,
    silent_noise: Noise,
    decoder: Decoder,
    drops: ChaCha8Rng,
}

impl Line {
    pub fn new(
        [from, to]: [&Plug; 2],
        mtu: u16,
        shared: [Arc<Shared>; 2],
        output: Box<dyn DataLinkSender>,
    ) -> Self {
        let rng = |purpose: u64| {
            let mut rng = ChaCha8Rng::seed_from_u64(from.seed.0);
            rng.set_stream(from.seed.1 << 8 | purpose);
            rng
        };
        let mut background =
            Ethernet2Header { source: from.mac, destination: to.mac, ether_type: BACKGROUND }
                .to_bytes()
                .to_vec();
        background.resize(Ethernet2Header::LEN + usize::from(mtu.min(1500)), 0);
        let [shared, opposite] = shared;
        Self {
            shared,
            opposite,
            output,
            counters: to.counters.clone(),
            started: (Instant::now(), SystemTime::now()),
            background,
            owed: 0.0,
            in_flight: VecDeque::new(),
            noise: Noise::new(rng(0)),
            silent_noise: Noise::new(rng(3)),
            decoder: Decoder::new(rng(1)),
            drops: rng(2),
        }
    }

    /// Works until the wire is dropped.
    pub fn run(mut self, input: &Receiver<Vec<u8>>) {
        let (mut ticked, mut published) = (self.started.0, self.started.0);
        while !self.shared.is_stopped() {
            let wake =
                self.in_flight.front().map_or(ticked + TICK, |(due, _)| (*due).min(ticked + TICK));
            let frame = input.recv_deadline(wake).ok();
            let (now, conditions) = (Instant::now(), *self.shared.conditions.lock());
            self.noise.set_ber(conditions.ber);
            if let Some(frame) = frame {
                self.accept(frame, now, &conditions);
            }
            while let Some((_, frame)) = self.in_flight.pop_front_if(|(due, _)| *due <= now) {
                let damaged = self.corrupt(frame.clone(), &conditions);
                let (bytes, fate) = self.transmit(damaged, &conditions);
                self.record(Frame { bytes, sent: frame, fate });
            }
            if now >= ticked + TICK {
                self.tick((now - ticked).as_secs_f64(), &conditions);
                ticked = now;
                if now >= published + PUBLISH_INTERVAL {
                    // A file that cannot be written goes stale, which its reader reports.
                    let _ = self.publish(now, &conditions);
                    published = now;
                }
            }
        }
    }

    fn accept(&mut self, frame: Vec<u8>, now: Instant, conditions: &Conditions) {
        let has_hop_by_hop = frame.get(12..14) == Some(&[0x86, 0xDD]) && frame.get(20) == Some(&0);
        let is_full = self.in_flight.len() >= MAX_IN_FLIGHT;
        if is_full
            || (conditions.drop_hop_by_hop && has_hop_by_hop)
            || self.drops.random::<f64>() < conditions.loss
        {
            self.shared.counts.lock().dropped += 1;
            self.record(Frame { bytes: frame.clone(), sent: frame, fate: Fate::Dropped });
        } else {
            self.in_flight.push_back((now + conditions.delay, frame));
        }
    }

    /// Damages a packet before its CRC is made, as a bad buffer in a line card would.
    fn corrupt(&mut self, mut frame: Vec<u8>, conditions: &Conditions) -> Vec<u8> {
        self.silent_noise.set_ber(conditions.silent_ber);
        let exposed =
            frame.get_mut(conditions.silent_offset.saturating_add(Ethernet2Header::LEN)..);
        self.shared.counts.lock().silent_bits +=
            self.silent_noise.damage(exposed.unwrap_or_default());
        frame
    }

    fn transmit(&mut self, mut frame: Vec<u8>, conditions: &Conditions) -> (Vec<u8>, Fate) {
        let (flipped, passed) = match conditions.fec {
            Some(_) => (0, self.decoder.passes(frame.len())),
            None => self.noise.transmit(&mut frame),
        };
        let mut counts = self.shared.counts.lock();
        counts.sent_bytes += frame.len() as u64;
        counts.flipped_bits += flipped;
        if !passed {
            counts.crc_errors += 1;
            return (frame, Fate::CrcError);
        }
        (counts.packets, counts.bytes) = (counts.packets + 1, counts.bytes + frame.len() as u64);
        drop(counts);
        // It fails while the receiving interface is down, and a real wire would not know either.
        let _ = self.output.send_to(&frame, None);
        (frame, Fate::Delivered)
    }

    fn record(&self, frame: Frame) {
        if let Some(frames) =
            self.shared.recording.lock().as_mut().filter(|frames| frames.len() < MAX_RECORDED)
        {
            frames.push(frame);
        }
    }

    fn tick(&mut self, seconds: f64, conditions: &Conditions) {
        if let Some(code) = conditions.fec {
            self.decoder.advance(code, conditions.ber, conditions.speed_mbps, seconds);
        }
        // A thread that was held up catches up, but not on more than a second.
        self.owed += conditions.traffic_mbps * 1e6 / 8.0 * seconds.min(1.0);
        while self.owed >= self.background.len() as f64 {
            self.owed -= self.background.len() as f64;
            self.transmit(self.background.clone(), conditions);
        }
    }

    /// Replaces the receiver's counter file in one step, dated to the moment of its counts.
    pub fn publish(&self, time: Instant, conditions: &Conditions) -> io::Result<()> {
        // One lock at a time: the opposite line takes the same two in the other order.
        let counts = *self.shared.counts.lock();
        let sent = self.opposite.counts.lock().sent_bytes;
        let mut text = format!(
            "speed: {}\nrx_packets: {}\nrx_bytes: {}\nrx_crc_errors: {}\ntx_bytes: {sent}\n",
            conditions.speed_mbps, counts.packets, counts.bytes, counts.crc_errors
        );
        if let Some(code) = conditions.fec {
            let fec = self.decoder.counts;
            let _ = write!(
                text,
                "fec: rs{}\ncorrected_bits: {}\ncorrected_blocks: {}\nuncorrectable_blocks: {}\n",
                code.symbols(),
                fec.corrected_bits,
                fec.corrected_blocks,
                fec.uncorrectable_blocks
            );
        }
        let draft = self.counters.with_extension("tmp");
        let mut file = File::create(&draft)?;
        file.write_all(text.as_bytes())?;
        file.set_modified(self.started.1 + (time - self.started.0))?;
        fs::rename(draft, &self.counters)
    }
}
