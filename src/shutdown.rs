//! Turns SIGINT, SIGTERM and SIGHUP into a request to stop, or SIGHUP into one to reload.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam::channel::{Receiver, RecvTimeoutError, bounded};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};
use signal_hook::iterator::Signals;

use crate::privileges;

/// The request, as a flag and as a channel that closes.
pub struct Shutdown {
    pub flag: Arc<AtomicBool>,
    pub channel: Receiver<()>,
}

impl Shutdown {
    /// Starts a thread that waits for the signals.
    pub fn listen() -> Result<Self> {
        Self::on(&[SIGINT, SIGTERM, SIGHUP])
    }

    /// The same for Ctrl-C alone.
    pub fn on_interrupt() -> Result<Self> {
        Self::on(&[SIGINT])
    }

    /// The same for a daemon that reloads. The channel gets a message for SIGHUP.
    pub fn listen_with_reload() -> Result<(Self, Receiver<()>)> {
        let (mut hangups, (reload, requests)) =
            (Signals::new([SIGHUP]).context("cannot handle signals")?, bounded(1));
        // A full channel has the request already.
        std::thread::spawn(move || {
            privileges::keep(&[], &[]);
            hangups.forever().for_each(|_| _ = reload.try_send(()))
        });
        Ok((Self::on(&[SIGINT, SIGTERM])?, requests))
    }

    fn on(signals: &[i32]) -> Result<Self> {
        let mut signals = Signals::new(signals).context("cannot handle signals")?;
        let (flag, (open, channel)) = (Arc::new(AtomicBool::new(false)), bounded(0));
        let raised = Arc::clone(&flag);
        std::thread::spawn(move || {
            privileges::keep(&[], &[]);
            signals.forever().next();
            raised.store(true, Ordering::Relaxed);
            drop(open);
        });
        Ok(Self { flag, channel })
    }

    /// Sleeps for `time`, and returns whether it was cut short.
    pub fn interrupts(&self, time: Duration) -> bool {
        self.channel.recv_timeout(time) != Err(RecvTimeoutError::Timeout)
    }
}
