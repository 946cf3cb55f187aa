//! The clsact queueing discipline, on which kernels before 6.6 hang tc programs.

use std::io;

use bertrace_netlink::{Connection, Message, Protocol, flags};
use nix::libc;

const HANDLE: u32 = 0xFFFF_0000;
const PARENT: u32 = 0xFFFF_FFF1;
/// The parents of its ingress and its egress filters.
const FILTER_PARENTS: [u32; 2] = [0xFFFF_FFF2, 0xFFFF_FFF3];

/// A clsact on one interface. If it was made here, dropping this removes it again, unless somebody
/// else has hung a filter on it since.
#[derive(Debug)]
pub(super) struct Clsact {
    index: u32,
    made_here: bool,
}

impl Clsact {
    pub fn ensure(index: u32) -> io::Result<Self> {
        let mut route = Connection::open(Protocol::Route)?;
        let made_here =
            match route.request(qdisc(libc::RTM_NEWQDISC, flags::CREATE | flags::EXCLUSIVE, index))
            {
                // Without the flags, this succeeds only if the one that is there is a clsact.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists => route
                    .request(qdisc(libc::RTM_NEWQDISC, 0, index))
                    .map(|_| false)
                    .map_err(|_| {
                        io::Error::other("an ingress qdisc is in the way; replace it with clsact")
                    })?,
                result => result.map(|_| true)?,
            };
        Ok(Self { index, made_here })
    }

    /// Makes it again if it is gone.
    pub fn restore(&mut self) -> io::Result<()> {
        let mut again = Self::ensure(self.index)?;
        self.made_here |= std::mem::take(&mut again.made_here);
        Ok(())
    }

    /// Whether it has a filter that runs the program of this name. Side 0 is the ingress.
    pub fn has_filter(&self, side: usize, program: &str) -> io::Result<bool> {
        let filters =
            self.filters(&mut Connection::open(Protocol::Route)?, FILTER_PARENTS[side])?;
        let names_it =
            |filter: &Vec<u8>| filter.windows(program.len()).any(|name| name == program.as_bytes());
        Ok(filters.iter().any(names_it))
    }

    fn filters(&self, route: &mut Connection, parent: u32) -> io::Result<Vec<Vec<u8>>> {
        route.request(message(libc::RTM_GETTFILTER, flags::DUMP, self.index, 0, parent))
    }

    fn remove_if_unused(&self) -> io::Result<()> {
        let mut route = Connection::open(Protocol::Route)?;
        for parent in FILTER_PARENTS {
            if !self.filters(&mut route, parent)?.is_empty() {
                return Ok(());
            }
        }
        route.request(qdisc(libc::RTM_DELQDISC, 0, self.index)).map(drop)
    }
}

impl Drop for Clsact {
    fn drop(&mut self) {
        if self.made_here {
            // It fails when the interface is gone, and the qdisc with it.
            let _ = self.remove_if_unused();
        }
    }
}

fn qdisc(kind: u16, flags: u16, index: u32) -> Message {
    message(kind, flags | flags::ACK, index, HANDLE, PARENT).put_str(libc::TCA_KIND, "clsact")
}

/// A request that starts with `struct tcmsg`.
fn message(kind: u16, flags: u16, index: u32, handle: u32, parent: u32) -> Message {
    Message::new(kind, flags, [0, index, handle, parent, 0].map(u32::to_ne_bytes).as_flattened())
}
