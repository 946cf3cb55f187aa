//! Anonymous network namespaces, and the right to make them.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use nix::sched::{CloneFlags, setns, unshare};
use nix::unistd::{getegid, geteuid};

use crate::{Context, Error};

/// `CAP_NET_ADMIN`, `CAP_NET_RAW` and `CAP_SYS_ADMIN`.
const NEEDED: u64 = 1 << 12 | 1 << 13 | 1 << 21;

/// Moves a process that may not make network namespaces into a user namespace where it may, and
/// returns whether it had to. Call it before any thread is started.
pub fn gain_privileges() -> Result<bool, Error> {
    let status = procfs::process::Process::myself().and_then(|process| process.status());
    if status.map_err(io::Error::other).doing("read this process's capabilities")?.capeff & NEEDED
        == NEEDED
    {
        return Ok(false);
    }
    let (user, group) = (geteuid(), getegid());
    let enter = || {
        unshare(CloneFlags::CLONE_NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))
    };
    enter().doing(
        "make a user namespace (run as root, or allow them with the sysctls user.max_user_namespaces \
         and kernel.apparmor_restrict_unprivileged_userns)",
    )?;
    Ok(true)
}

/// A network namespace that lasts as long as this, a socket or a process is in it.
#[derive(Debug)]
pub(crate) struct Namespace(OwnedFd);

impl Namespace {
    pub fn new() -> Result<Self, Error> {
        let make = || {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        };
        Ok(Self(on_thread(make).doing("make a network namespace")?.into()))
    }

    /// Runs `work` on a thread inside the namespace.
    pub fn run<T: Send>(&self, work: impl FnOnce() -> T + Send) -> Result<T, Error> {
        on_thread(|| enter(self.as_fd()).map(|()| work()))
    }
}

impl AsFd for Namespace {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Moves the calling thread into a namespace for good.
pub(crate) fn enter(namespace: BorrowedFd) -> Result<(), Error> {
    setns(namespace, CloneFlags::CLONE_NEWNET).doing("enter a network namespace")
}

fn on_thread<T: Send>(work: impl FnOnce() -> T + Send) -> T {
    std::thread::scope(|scope| scope.spawn(work).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}
