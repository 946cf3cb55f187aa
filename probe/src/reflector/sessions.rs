//! A reflector's counts for each test, in bounded tables.
//!
//! A test starts on probation, and is established by its second packet. So neither a flood of
//! single packets, nor those whose address, port or SSID was damaged, displace a running test.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

/// What tells one test from another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct SessionId {
    /// Source and destination.
    pub ends: [SocketAddr; 2],
    pub ssid: u16,
    /// The sender's Micro-session ID, or 0.
    pub member: u16,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct Session {
    /// The requests that it has answered.
    pub replies: u32,
    /// When the last reply left, in nanoseconds since 1970.
    pub left: Option<u64>,
    seen: Duration,
}

#[derive(Debug)]
pub(super) struct Sessions {
    established: LruCache<SessionId, Session>,
    probation: LruCache<SessionId, Session>,
    timeout: Duration,
}

impl Sessions {
    pub fn new(capacity: NonZeroUsize, timeout: Duration) -> Self {
        let [established, probation] = [(); 2].map(|()| LruCache::sparse(capacity));
        let mut sessions = Self { established, probation, timeout };
        sessions.set_limits(capacity, timeout);
        sessions
    }

    pub fn set_limits(&mut self, capacity: NonZeroUsize, timeout: Duration) {
        self.established.resize(capacity);
        self.probation.resize(NonZeroUsize::new(capacity.get() / 4).unwrap_or(NonZeroUsize::MIN));
        self.timeout = timeout;
    }

    /// Counts a reply that leaves at about `unix_nanos`, and returns the test as it was before.
    pub fn count(&mut self, id: SessionId, now: Duration, unix_nanos: u64) -> Session {
        self.expire(now);
        let advance = |session: &mut Session| {
            let after = Session {
                replies: session.replies.wrapping_add(1),
                left: Some(unix_nanos),
                seen: now,
            };
            std::mem::replace(session, after)
        };
        if let Some(session) = self.established.get_mut(&id) {
            return advance(session);
        }
        let known = self.probation.pop(&id);
        let has_room = self.established.len() < self.established.cap().get();
        let table =
            if known.is_some() && has_room { &mut self.established } else { &mut self.probation };
        advance(table.get_or_insert_mut(id, || known.unwrap_or_default()))
    }

    /// Takes the real time at which the test's reply with this number left.
    pub fn correct(&mut self, id: &SessionId, reply: u32, unix_nanos: u64) {
        let session = self.established.peek_mut(id).or_else(|| self.probation.peek_mut(id));
        if let Some(session) = session.filter(|session| session.replies == reply.wrapping_add(1)) {
            session.left = Some(unix_nanos);
        }
    }

    /// Forgets the tests that have been silent for too long, and returns how many remain.
    pub fn expire(&mut self, now: Duration) -> usize {
        for table in [&mut self.established, &mut self.probation] {
            while table.peek_lru().is_some_and(|(_, session)| session.seen + self.timeout <= now) {
                table.pop_lru();
            }
        }
        self.established.len() + self.probation.len()
    }
}
