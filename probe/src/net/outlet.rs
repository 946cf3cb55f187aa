//! A prober's way out of one port.

use std::io;
use std::net::SocketAddr;

use super::run::Run;
use super::socket::Socket;
use crate::Outgoing;

#[derive(Debug)]
pub(super) struct Outlet {
    pub socket: Socket,
    /// `None` once one has failed, since only a probe that is sent by itself learns why.
    run: Option<Run>,
}

impl Outlet {
    pub fn new(socket: Socket) -> Self {
        Self { socket, run: Some(Run::default()) }
    }

    /// Returns whether `probe` will leave with others, at the latest with [`Outlet::flush`].
    pub fn merge(&mut self, ends: [SocketAddr; 2], probe: &Outgoing) -> bool {
        let is_taken = self.run.as_mut().is_some_and(|run| run.add(ends, probe));
        if self.run.as_ref().is_some_and(Run::is_full) {
            self.flush();
        }
        is_taken
    }

    pub fn flush(&mut self) {
        let mut has_failed = false;
        if let Some(run) = &mut self.run {
            // A full queue is loss like any other.
            let is_failure = |cause: io::Error| cause.kind() != io::ErrorKind::WouldBlock;
            run.send(&mut self.socket, |_, sent| has_failed |= sent.is_err_and(is_failure));
        }
        self.run.take_if(|_| has_failed);
    }
}
