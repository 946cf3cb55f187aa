//! Polling on a thread of its own, so that a read that stalls holds nobody up.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Instant;

use crate::{Meter, Reading};

/// The readings of one poll.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Snapshot {
    /// One for each interface.
    pub readings: Vec<Reading>,
    /// After this they are too old to be used.
    pub expires: Instant,
}

/// Polls until it is dropped.
#[derive(Debug)]
pub struct Poller {
    _stop: mpsc::Sender<()>,
}

impl Poller {
    /// Polls `meter` now and at its interval, and gives each result to `deliver`.
    pub fn spawn(
        mut meter: Meter,
        mut deliver: impl FnMut(Snapshot) + Send + 'static,
    ) -> std::io::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let (interval, lifetime) = (meter.settings().poll, meter.settings().lifetime());
        // The thread is never joined, because a stalled read would then hold up the exit.
        std::thread::Builder::new().name("counters".into()).spawn(move || {
            let (mut due, mut failing) = (Instant::now(), false);
            loop {
                // The age counts from before the read, so that a slow one cannot look fresh.
                let expires = Instant::now() + lifetime;
                let result = meter.poll();
                let was_failing = std::mem::replace(&mut failing, result.is_err());
                match result {
                    Ok(readings) => deliver(Snapshot { readings, expires }),
                    Err(error) if !was_failing => tracing::warn!("{error}"),
                    Err(_) => {}
                }
                due = (due + interval).max(Instant::now() + interval / 2);
                let wait = due.saturating_duration_since(Instant::now());
                if stopped.recv_timeout(wait) != Err(RecvTimeoutError::Timeout) {
                    break;
                }
            }
        })?;
        Ok(Self { _stop: stop })
    }
}
