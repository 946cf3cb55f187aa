//! Where `bertrace status` finds the daemons. Each has an abstract Unix socket, which belongs to its
//! network namespace and ends with its process. A caller says nothing, and is sent one JSON object.

use std::collections::BTreeSet;
use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use nix::sys::socket::{UnixCredentials, getsockopt, sockopt};
use serde_json::Value;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::args::Role;

const PATIENCE: Duration = Duration::from_secs(3);
const MAX_ANSWER: usize = 16 << 20;

/// A daemon's role, and the process ID that it goes by.
pub type Name = (Role, u32);

fn name((role, pid): Name) -> String {
    format!("bertrace-status-{}-{pid}", role.name())
}

/// Gives every caller an `answer`, until the process ends.
pub(super) fn serve(role: Role, answer: impl Fn() -> Value + Send + 'static) {
    let address = SocketAddr::from_abstract_name(name((role, std::process::id())));
    let listener = match address.and_then(|address| UnixListener::bind_addr(&address)) {
        Ok(listener) => listener,
        Err(error) => return tracing::warn!("`bertrace status` will get no answer: {error}"),
    };
    std::thread::spawn(move || {
        for caller in listener.incoming() {
            // A caller that fails has only itself to tell.
            let _ = caller.and_then(|mut caller| {
                caller.set_write_timeout(Some(PATIENCE / 6))?;
                caller.write_all(answer().to_string().as_bytes())
            });
            // Anybody on the host can ask, and must not be able to keep the daemon busy that way.
            std::thread::sleep(Duration::from_millis(10));
        }
    });
}

/// The daemons in this network namespace.
pub fn find() -> io::Result<BTreeSet<Name>> {
    let sockets = std::fs::read("/proc/thread-self/net/unix")?;
    let parse = |line: &str| {
        let (role, pid) = line.split_once(" @bertrace-status-")?.1.split_once('-')?;
        Some((Role::from_str(role, false).ok()?, pid.parse().ok()?))
    };
    Ok(String::from_utf8_lossy(&sockets).lines().filter_map(parse).collect())
}

/// Who holds the socket, and what they answer.
pub fn ask(daemon: Name) -> io::Result<(UnixCredentials, Value)> {
    let mut socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.set_write_timeout(Some(PATIENCE))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    socket.connect(&SockAddr::unix(format!("\0{}", name(daemon)))?)?;
    let (deadline, mut answer) = (Instant::now() + PATIENCE, Vec::new());
    let mut chunk = vec![0; 1 << 16];
    while answer.len() < MAX_ANSWER && Instant::now() < deadline {
        match socket.read(&mut chunk)? {
            0 => break,
            len => answer.extend(&chunk[..len]),
        }
    }
    Ok((getsockopt(&socket, sockopt::PeerCredentials)?, serde_json::from_slice(&answer)?))
}
