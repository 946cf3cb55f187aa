//! Sends edited packets anew, where the kernel takes no edit from a queue.
//!
//! Recent kernels refuse every edit in a user namespace, and some refuse edits to extension headers
//! anywhere. They say nothing, and drop the packet. So the engine tries both on loopback when it
//! starts. A packet with a kind of edit that did not arrive is sent from a raw socket, out of the interface
//! that the kernel chose, and only then is the original discarded.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr, UdpSocket};
use std::num::NonZeroU32;
use std::time::{Duration, Instant};

use etherparse::{
    IpHeaders, IpNumber, Ipv6Extensions, Ipv6Header, Ipv6RawExtHeader, PacketBuilder,
};
use nix::libc;
use socket2::{Domain, Socket, Type};

use super::queue::{Place, Queue, Verdict};
use super::rules::Rules;
use crate::flows::Side;
use crate::packet::Ip;

const LOOPBACK_INDEX: u32 = 1;
/// The trial waits this long for its packet to be queued, and much less for it to be delivered,
/// which happens within the call that gives the verdict.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub(super) struct Resender {
    ipv4: Socket,
    /// `None` on a host without IPv6.
    ipv6: Option<Socket>,
    takes_payload_edits: bool,
    takes_header_edits: bool,
}

impl Resender {
    /// Finds out which edits the kernel takes from `queue`.
    pub fn open(queue: &mut Queue, rules: &mut Rules, stamp_port: u16) -> io::Result<Self> {
        let open =
            |domain| Socket::new(domain, Type::RAW.nonblocking(), Some(libc::IPPROTO_RAW.into()));
        let (ipv4, ipv6) = (open(Domain::IPV4)?, open(Domain::IPV6).ok());
        let resender = Self { ipv4, ipv6, takes_payload_edits: false, takes_header_edits: false };
        rules.select(BTreeSet::from([LOOPBACK_INDEX]))?;
        let [takes_payload_edits, takes_header_edits] =
            [0, 8].map(|growth| resender.try_an_edit(queue, stamp_port, growth).unwrap_or(false));
        rules.select(BTreeSet::new())?;
        if !takes_header_edits {
            let which = if takes_payload_edits { "packets with an IOAM trace" } else { "probes" };
            tracing::info!(
                "the kernel does not take edits to {which} from a queue, so they are sent anew"
            );
        }
        Ok(Self { takes_payload_edits, takes_header_edits, ..resender })
    }

    /// Whether the kernel would drop this edited packet, if the queue returned it.
    pub fn is_needed_for(&self, packet: &[u8]) -> bool {
        let has_header = || Ip::parse(packet).is_some_and(|ip| ip.has_hop_by_hop);
        !self.takes_payload_edits || (!self.takes_header_edits && has_header())
    }

    pub fn send(&self, packet: &[u8], place: Place) -> io::Result<()> {
        let destination = Ip::parse(packet).ok_or(io::ErrorKind::InvalidData)?.addresses[1];
        let socket = match destination {
            IpAddr::V4(_) => &self.ipv4,
            IpAddr::V6(_) => self.ipv6.as_ref().ok_or(io::ErrorKind::Unsupported)?,
        };
        socket.bind_device_by_index_v4(NonZeroU32::new(place.egress))?;
        socket.set_mark(place.mark)?;
        socket.send_to(packet, &SocketAddr::new(destination, 0).into()).map(drop)
    }

    /// Sends a datagram to a socket of its own, and has the queue change it and grow its header.
    fn try_an_edit(&self, queue: &mut Queue, stamp_port: u16, growth: u8) -> io::Result<bool> {
        let receiver = UdpSocket::bind((Ipv6Addr::LOCALHOST, 0))?;
        receiver.set_read_timeout(Some(TRIAL_TIMEOUT / 10))?;
        let ports = [stamp_port, receiver.local_addr()?.port()];
        let (original, edited) = (trial_packet(ports, 6, 0)?, trial_packet(ports, 6 + growth, 1)?);
        self.send(
            &original,
            Place { side: Side::Egress, ingress: 0, egress: LOOPBACK_INDEX, mark: 0 },
        )?;
        let (deadline, mut seen) = (Instant::now() + TRIAL_TIMEOUT, false);
        while !seen && Instant::now() < deadline {
            queue.serve(TRIAL_TIMEOUT, |_, packet| {
                if *packet != original {
                    return Verdict::Pass;
                }
                packet.clone_from(&edited);
                seen = true;
                Verdict::Replace
            })?;
        }
        let mut mark = [0];
        Ok(receiver.recv(&mut mark).is_ok() && mark == [1])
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
