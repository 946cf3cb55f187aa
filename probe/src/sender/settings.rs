//! What a sender is asked to do.

use std::time::Duration;

use bertrace_wire::CodePoints;
use bertrace_wire::ioam::{Allocation, Shape, TraceType};

use crate::Error;

/// The settings of a [`Sender`](super::Sender).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct SenderSettings {
    /// How many probes to send.
    pub count: u32,
    /// The time between two of them.
    pub interval: Duration,
    /// How long to wait for a reply.
    pub timeout: Duration,
    /// The size of each IP packet; by default, what the path's lists need.
    pub size: Option<u16>,
    /// The session identifier, which is not 0.
    pub ssid: u16,
    /// The kind of IOAM trace, over IPv6; `None` for the TLVs alone.
    pub trace: Option<Allocation>,
    /// The IOAM namespace.
    pub namespace: u16,
    /// The experimental code points.
    pub code_points: CodePoints,
}

impl Default for SenderSettings {
    /// The SSID is random.
    fn default() -> Self {
        Self {
            count: 20,
            interval: Duration::from_millis(200),
            timeout: Duration::from_secs(2),
            size: None,
            ssid: rand::random_range(1..=u16::MAX),
            trace: Some(Allocation::Preallocated),
            namespace: 0,
            code_points: CodePoints::default(),
        }
    }
}

impl SenderSettings {
    pub(super) fn validate(&self) -> Result<(), Error> {
        let hour = Duration::from_hours(1);
        let problem = if !(1..=1_000_000_000).contains(&self.count) {
            format!("the count is {}, but must be from 1 to 1000000000", self.count)
        } else if !(Duration::from_micros(1)..=hour).contains(&self.interval) {
            format!("the interval is {:?}, but must be from 1us to 1h", self.interval)
        } else if !(Duration::from_millis(1)..=hour).contains(&self.timeout) {
            format!("the timeout is {:?}, but must be from 1ms to 1h", self.timeout)
        } else if self.ssid == 0 {
            "the SSID must not be 0".into()
        } else {
            return Ok(self.code_points.validate()?);
        };
        Err(Error::Setting(problem))
    }

    /// The trace to send, still without room: hop limit and node ID, interface IDs, and BER.
    pub(super) fn shape(&self) -> Option<Shape> {
        let trace_type = TraceType::from_bits(&[0, 1, self.code_points.ber_bit]);
        self.trace.map(|allocation| Shape {
            allocation,
            namespace: self.namespace,
            trace_type,
            room: 0,
        })
    }
}
