//! Waits for sockets, and stays awake while load flows fast.
//!
//! Waking a thread costs both cores more than a batch of load does. So each batch earns a moment in which
//! the thread only looks, and at a few Gb/s it never sleeps.

use std::io;
use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

/// Load of 100 Mb/s keeps a thread awake for 5 % of the time, and load of 2 Gb/s for all of it.
const AWAKE_NANOS_PER_BYTE: u64 = 4;
const LONGEST_AWAKE: Duration = Duration::from_millis(1);

#[derive(Debug, Default)]
pub(super) struct Waiter {
    /// The time that the load has earned, and no wait has used up.
    awake: Duration,
}

impl Waiter {
    /// The thread has taken this many bytes of load.
    pub fn add_load(&mut self, bytes: usize) {
        let earned = Duration::from_nanos(AWAKE_NANOS_PER_BYTE * bytes as u64);
        self.awake = (self.awake + earned).min(LONGEST_AWAKE);
    }

    /// Waits up to `timeout` until any of `fds` has something, and says what each has.
    pub fn wait<'a>(
        &mut self,
        fds: impl Iterator<Item = BorrowedFd<'a>>,
        mut timeout: Duration,
    ) -> io::Result<Vec<PollFlags>> {
        let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        loop {
            let looked = (!self.awake.min(timeout).is_zero()).then(Instant::now);
            let sleep = if looked.is_some() { Duration::ZERO } else { timeout };
            match (ppoll(&mut fds, Some(sleep.into()), None), looked) {
                (Ok(0), Some(looked)) => {
                    // The other end may be waiting for this core.
                    std::thread::yield_now();
                    let spent = looked.elapsed();
                    self.awake = self.awake.saturating_sub(spent);
                    timeout = timeout.saturating_sub(spent);
                }
                (Ok(_) | Err(Errno::EINTR), _) => break,
                (Err(errno), _) => return Err(errno.into()),
            }
        }
        Ok(fds.iter().map(|fd| fd.revents().unwrap_or(PollFlags::empty())).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::AsFd;

    use super::*;

    #[test]
    fn the_time_awake_is_bounded_and_used_up_and_a_message_ends_it() {
        let (reader, mut writer) = io::pipe().unwrap();
        let mut waiter = Waiter::default();
        waiter.add_load(1 << 30);
        assert_eq!(waiter.awake, LONGEST_AWAKE);
        let flags = waiter.wait([reader.as_fd()].into_iter(), 2 * LONGEST_AWAKE).unwrap();
        assert_eq!((flags, waiter.awake), (vec![PollFlags::empty()], Duration::ZERO));

        waiter.add_load(1000);
        writer.write_all(b"x").unwrap();
        let flags = waiter.wait([reader.as_fd()].into_iter(), Duration::from_mins(1)).unwrap();
        assert_eq!((flags, waiter.awake), (vec![PollFlags::POLLIN], Duration::from_micros(4)));
    }
}
