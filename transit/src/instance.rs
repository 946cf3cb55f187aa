//! Keeps a second daemon out of a network namespace, where it would overwrite the first one's entries.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener};

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;

use crate::Error;

/// An abstract socket name: it belongs to the network namespace, and ends with its process.
const NAME: &str = "bertrace-transit";

/// Claims the namespace for as long as the result is kept.
pub(crate) fn claim() -> Result<Option<UnixListener>, Error> {
    let Ok(address) = SocketAddr::from_abstract_name(NAME) else { return Ok(None) };
    let cause = match UnixListener::bind_addr(&address) {
        Ok(listener) => return Ok(Some(listener)),
        Err(cause) => cause,
    };
    // Anybody can take such a name, and must not be able to keep the daemon from starting that way.
    let connect = || {
        let socket =
            socket2::Socket::new(socket2::Domain::UNIX, socket2::Type::STREAM.nonblocking(), None)?;
        socket.connect(&socket2::SockAddr::unix(format!("\0{NAME}"))?)?;
        Ok::<_, std::io::Error>(getsockopt(&socket, sockopt::PeerCredentials)?)
    };
    match connect() {
        Ok(holder) if [0, geteuid().as_raw()].contains(&holder.uid()) => {
            Err(Error::AlreadyRunning(holder.pid()))
        }
        _ => {
            tracing::warn!("cannot tell whether another bertrace transit is running: {cause}");
            Ok(None)
        }
    }
}
