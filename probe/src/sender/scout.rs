//! Finds the routers' addresses, by short datagrams of the probes' own flow whose TTL runs out.

use std::net::IpAddr;
use std::time::Duration;

use crate::report::Router;

/// Routers limit their ICMP messages, by default to one a second.
const RETRY_INTERVAL: Duration = Duration::from_millis(1100);
const TRIES: u32 = 5;
/// How long addresses are believed before they are asked for again.
const REFRESH_INTERVAL: Duration = Duration::from_mins(5);
/// How far to look when no reply has shown the path's length.
const BLIND_ROUTERS: usize = 30;

#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Scout {
    /// It tells this search's answers from an earlier one's.
    search: u8,
    /// Sets of routers, with the first as bit 0: all, those without an answer, and those to ask now.
    all: u64,
    silent: u64,
    queued: u64,
    tries: u32,
    due: Duration,
    asked: Duration,
    is_checking: bool,
    is_blind: bool,
    farthest: Option<Router>,
}

impl Scout {
    /// Asks each of the first `routers`. `is_checking` says that their addresses are known already.
    pub fn search(&mut self, routers: usize, now: Duration, is_checking: bool) {
        let all = (1 << routers) - 1;
        *self = Self {
            search: self.search.wrapping_add(1),
            all,
            silent: all,
            due: now,
            is_checking,
            ..Self::default()
        };
    }

    /// The same after a pause, so that a path which keeps changing draws no flood.
    pub fn search_later(&mut self, routers: usize, now: Duration) {
        self.search(routers, now + RETRY_INTERVAL, false);
    }

    /// Asks once how far the path goes.
    pub fn search_blindly(&mut self, now: Duration) {
        if !self.is_blind {
            self.search(BLIND_ROUTERS, now, false);
            self.is_blind = true;
        }
    }

    /// The farthest router that has answered a blind search.
    pub fn reach(&self) -> Option<Router> {
        self.farthest.filter(|_| self.is_blind)
    }

    pub fn is_checking(&self) -> bool {
        self.is_checking
    }

    /// When the routers are next asked. `may_repeat` says that the test goes on anyway.
    fn next(&self, may_repeat: bool) -> Option<Duration> {
        match self.tries {
            _ if self.all == 0 => None,
            0 => Some(self.due),
            _ if !may_repeat || self.is_blind => None,
            tries if tries < TRIES && self.silent != 0 => Some(self.due),
            _ => Some(self.asked + REFRESH_INTERVAL),
        }
    }

    /// The TTL of the datagram to send now, if any.
    pub fn poll(&mut self, now: Duration, may_repeat: bool) -> Option<u8> {
        if self.queued == 0 && self.next(may_repeat)? <= now {
            if self.tries >= TRIES || self.silent == 0 {
                (self.silent, self.tries, self.is_checking) = (self.all, 0, false);
            }
            (self.queued, self.tries, self.asked) = (self.silent, self.tries + 1, now);
            self.due = now + RETRY_INTERVAL * self.tries;
        }
        let router = Some(self.queued.trailing_zeros()).filter(|_| self.queued != 0)?;
        self.queued &= self.queued - 1;
        Some(router as u8 + 1)
    }

    /// Until when the test has to wait for it. Routers get `patience` to answer.
    pub fn deadline(&self, may_repeat: bool, patience: Duration) -> Option<Duration> {
        self.next(may_repeat).or((self.silent != 0).then(|| self.asked + patience))
    }

    /// It is too short for STAMP, so a reflector that gets it by accident does not count it.
    pub fn payload(&self, ttl: u8, ssid: u16) -> [u8; 4] {
        let [high, low] = ssid.to_be_bytes();
        [ttl, self.search, high, low]
    }

    /// The hop of the router that has `quoted` a datagram of this search.
    pub fn answer(&mut self, quoted: &[u8], address: IpAddr, ssid: u16) -> Option<usize> {
        let ttl = *quoted.first().filter(|&&ttl| quoted.starts_with(&self.payload(ttl, ssid)))?;
        let router = 1_u64
            .checked_shl(u32::from(ttl).checked_sub(1)?)
            .filter(|router| self.silent & router != 0)?;
        self.silent &= !router;
        let hop = usize::from(ttl);
        if self.farthest.is_none_or(|farthest| farthest.hop < hop) {
            self.farthest = Some(Router { hop, address });
        }
        Some(hop).filter(|_| !self.is_blind)
    }
}
