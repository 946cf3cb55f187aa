//! Sends edited packets anew, where the kernel takes no edit from a queue.
//!
//! Recent kernels refuse every edit in a user namespace, and some refuse edits to extension headers
//! anywhere. They say nothing, and drop the packet. So the engine tries both on loopback when it
//! starts. A packet with a kind of edit that did not arrive is sent from a raw socket, out of the interface
//! that the kernel chose, and only then is the original discarded.

use std::collections::BTreeSet;
use std::io;
use std::net::{Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use etherparse::{
    IpHeaders, IpNumber, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, PacketBuilder,
};
use nix::libc;
use socket2::{Domain, Socket, Type};

use super::queue::{Editor, Place, Queue, Verdict};
use super::rules::Rules;
use crate::flows::Side;
use crate::packet::Ip;

const LOOPBACK_INDEX: u32 = 1;
/// The trial waits this long for its packet to be queued, and much less for it to be delivered,
/// which happens within the call that gives the verdict.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(1);

/// The edits that the kernel takes from a queue.
#[derive(Debug, Clone, Copy)]
pub(super) struct Takes {
    payload_edits: bool,
    header_edits: bool,
}

impl Takes {
    pub fn edits_to(self, ip: &Ip) -> bool {
        self.payload_edits && (self.header_edits || !ip.has_hop_by_hop)
    }
}

#[derive(Debug)]
pub(super) struct Resender {
    /// For IPv4, and for IPv6 if the host has it. Each with the interface and the mark that it is set to.
    sockets: [Option<(Socket, [u32; 2])>; 2],
}

impl Resender {
    pub fn open() -> io::Result<Self> {
        let open =
            |domain| Socket::new(domain, Type::RAW.nonblocking(), Some(libc::IPPROTO_RAW.into()));
        let sockets = [Some(open(Domain::IPV4)?), open(Domain::IPV6).ok()];
        Ok(Self { sockets: sockets.map(|socket| Some((socket?, [0; 2]))) })
    }

    /// Finds out which edits the kernel takes from `queue`.
    pub fn try_edits(
        &mut self,
        queue: &mut Queue,
        rules: &mut Rules,
        stamp_port: u16,
    ) -> io::Result<Takes> {
        rules.select(BTreeSet::from([LOOPBACK_INDEX]))?;
        let [payload_edits, header_edits] =
            [0, 8].map(|growth| self.try_an_edit(queue, stamp_port, growth).unwrap_or(false));
        rules.select(BTreeSet::new())?;
        if !header_edits {
            let which = if payload_edits { "packets with an IOAM trace" } else { "probes" };
            tracing::info!(
                "the kernel does not take edits to {which} from a queue, so they are sent anew"
            );
        }
        Ok(Takes { payload_edits, header_edits })
    }

    pub fn send(&mut self, packet: &[u8], place: Place) -> io::Result<()> {
        let destination = Ip::parse(packet).ok_or(io::ErrorKind::InvalidData)?.addresses[1];
        let socket = self.sockets[usize::from(destination.is_ipv6())].as_mut();
        let (socket, [interface, mark]) = socket.ok_or(io::ErrorKind::Unsupported)?;
        if *interface != place.egress {
            socket.bind_device_by_index_v4(NonZeroU32::new(place.egress))?;
            *interface = place.egress;
        }
        if *mark != place.mark {
            socket.set_mark(place.mark)?;
            *mark = place.mark;
        }
        socket.send_to(packet, &SocketAddr::new(destination, 0).into()).map(drop)
    }

    /// Sends a datagram to a socket of its own, and has the queue change it and grow its header.
    fn try_an_edit(&mut self, queue: &mut Queue, stamp_port: u16, growth: u8) -> io::Result<bool> {
        let receiver = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0))?;
        receiver.set_read_timeout(Some(TRIAL_TIMEOUT / 10))?;
        let ports = [stamp_port, receiver.local_addr()?.port()];
        let (original, edited) = (trial_packet(ports, 6, 0)?, trial_packet(ports, 6 + growth, 1)?);
        self.send(
            &original,
            Place { side: Side::Egress, ingress: 0, egress: LOOPBACK_INDEX, mark: 0 },
        )?;
        let (deadline, mut trial) = (Instant::now() + TRIAL_TIMEOUT, Trial { original, edited });
        while !trial.edited.is_empty() && Instant::now() < deadline {
            queue.receive(TRIAL_TIMEOUT)?;
            queue.serve(&mut trial)?;
        }
        let mut mark = [0];
        Ok(receiver.recv(&mut mark).is_ok() && mark == [1])
    }
}

/// Replaces one packet, once.
struct Trial {
    original: Vec<u8>,
    edited: Vec<u8>,
}

impl Editor for Trial {
    fn edit(&mut self, _: Place, packet: &mut Vec<u8>) -> Verdict {
        if *packet != self.original || self.edited.is_empty() {
            return Verdict::Pass;
        }
        *packet = std::mem::take(&mut self.edited);
        Verdict::Replace
    }

    fn resend(&mut self, _: Place, _: &[u8]) -> bool {
        false
    }
}

/// A loopback datagram of one octet, behind an experimental option that receivers skip.
fn trial_packet(ports: [u16; 2], options_len: u8, mark: u8) -> io::Result<Vec<u8>> {
    let mut options = vec![0x1E, options_len - 2];
    options.resize(options_len.into(), 0);
    let hop_by_hop =
        Ipv6RawExtHeader::new_raw(IpNumber::UDP, &options).map_err(io::Error::other)?;
    let loopback = Ipv6Addr::LOCALHOST.octets();
    let header = Ipv6Header {
        source: loopback,
        destination: loopback,
        hop_limit: 1,
        ..Ipv6Header::default()
    };
    let extensions =
        Ipv6Extensions { hop_by_hop_options: Some(hop_by_hop), ..Ipv6Extensions::default() };
    let mut packet = Vec::new();
    let builder = PacketBuilder::ip(IpHeaders::Ipv6(header, extensions)).udp(ports[0], ports[1]);
    builder.write(&mut packet, &[mark]).map_err(io::Error::other)?;
    Ok(packet)
}
