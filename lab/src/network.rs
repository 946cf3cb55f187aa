//! Configures the calling thread's network namespace over netlink, so that no `ip` is needed.

use std::net::IpAddr;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};
use std::{fs, io};

use bertrace_netlink::{Connection, Family, Message, Protocol, flags, links};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::address::{AddressAttribute, AddressHeaderFlags, AddressMessage};
use netlink_packet_route::link::{
    InfoData, InfoKind, InfoVeth, LinkAttribute, LinkFlags, LinkInfo, LinkMessage,
};
use netlink_packet_route::neighbour::{NeighbourAttribute, NeighbourMessage, NeighbourState};
use netlink_packet_route::route::{
    RouteAttribute, RouteHeader, RouteMessage, RouteNextHop, RouteProtocol, RouteType,
};
use nix::libc;

use crate::{Context, Error};

const CREATE: u16 = flags::CREATE | flags::EXCLUSIVE | flags::ACK;

/// One end of a veth pair.
#[derive(Debug, Clone)]
pub(crate) struct Device<'a> {
    pub namespace: BorrowedFd<'a>,
    pub name: String,
    pub index: u32,
    pub mac: Option<[u8; 6]>,
}

impl Device<'_> {
    fn message(&self, mtu: u16) -> LinkMessage {
        let mut message = LinkMessage::default();
        message.header.index = self.index;
        message.attributes = vec![
            LinkAttribute::IfName(self.name.clone()),
            LinkAttribute::Mtu(mtu.into()),
            LinkAttribute::NetNsFd(self.namespace.as_raw_fd()),
        ];
        message.attributes.extend(self.mac.map(|mac| LinkAttribute::Address(mac.into())));
        message
    }
}

#[derive(Debug)]
pub(crate) struct Network(Connection);

impl Network {
    pub fn open() -> Result<Self, Error> {
        Connection::open(Protocol::Route).map(Self).doing("open a netlink socket")
    }

    fn request(&mut self, message: Message, action: &str) -> Result<(), Error> {
        self.0.request(message).map(drop).doing(action)
    }

    pub fn add_veth(&mut self, [one, other]: [Device; 2], mtu: u16) -> Result<(), Error> {
        let mut message = one.message(mtu);
        let peer = InfoData::Veth(InfoVeth::Peer(other.message(mtu)));
        message.attributes.push(LinkAttribute::LinkInfo(vec![
            LinkInfo::Kind(InfoKind::Veth),
            LinkInfo::Data(peer),
        ]));
        self.request(
            Message::typed(libc::RTM_NEWLINK, CREATE, &message),
            "make a veth pair (the kernel needs CONFIG_VETH)",
        )
    }

    pub fn set_up(&mut self, index: u32) -> Result<(), Error> {
        let mut message = LinkMessage::default();
        (message.header.index, message.header.flags, message.header.change_mask) =
            (index, LinkFlags::Up, LinkFlags::Up);
        self.request(
            Message::typed(libc::RTM_SETLINK, flags::ACK, &message),
            "bring an interface up",
        )
    }

    /// The kernel notices a carrier a little after it comes, and drops what is sent until then.
    pub fn wait_until_running(&mut self) -> Result<(), Error> {
        let deadline = Instant::now() + Duration::from_secs(20);
        while !links(&mut self.0)
            .doing("list interfaces")?
            .iter()
            .all(|link| link.running || link.kind.as_deref() != Some("veth"))
        {
            if Instant::now() > deadline {
                return Err(io::ErrorKind::TimedOut).doing("see the lab's interfaces come up");
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }

    pub fn add_address(&mut self, index: u32, address: IpAddr) -> Result<(), Error> {
        let mut message = AddressMessage::default();
        (message.header.family, message.header.prefix_len) = family_and_prefix(address);
        (message.header.index, message.header.flags) = (index, AddressHeaderFlags::Nodad);
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        self.request(
            Message::typed(libc::RTM_NEWADDR, CREATE, &message),
            &format!("add the address {address}"),
        )
    }

    /// A fixed entry, so that a damaged wire cannot hold up neighbour discovery.
    pub fn add_neighbour(
        &mut self,
        index: u32,
        address: IpAddr,
        mac: [u8; 6],
    ) -> Result<(), Error> {
        let mut message = NeighbourMessage::default();
        message.header.family = family_and_prefix(address).0;
        (message.header.ifindex, message.header.state) = (index, NeighbourState::Permanent);
        message.attributes = vec![
            NeighbourAttribute::Destination(address.into()),
            NeighbourAttribute::LinkLayerAddress(mac.into()),
        ];
        self.request(
            Message::typed(libc::RTM_NEWNEIGH, CREATE, &message),
            &format!("add the neighbour {address}"),
        )
    }

    /// A route to `network` by each of `gateways`, which are pairs of interface and address.
    pub fn add_route(&mut self, network: IpAddr, gateways: &[(u32, IpAddr)]) -> Result<(), Error> {
        let next_hop = |&(index, address): &(u32, IpAddr)| {
            let mut hop = RouteNextHop::default();
            (hop.interface_index, hop.attributes) =
                (index, vec![RouteAttribute::Gateway(address.into())]);
            hop
        };
        let mut message = RouteMessage::default();
        let header = &mut message.header;
        (header.address_family, header.destination_prefix_length) = family_and_prefix(network);
        (header.table, header.protocol, header.kind) =
            (RouteHeader::RT_TABLE_MAIN, RouteProtocol::Static, RouteType::Unicast);
        message.attributes = vec![RouteAttribute::Destination(network.into())];
        match *gateways {
            [(index, address)] => message
                .attributes
                .extend([RouteAttribute::Oif(index), RouteAttribute::Gateway(address.into())]),
            _ => message
                .attributes
                .push(RouteAttribute::MultiPath(gateways.iter().map(next_hop).collect())),
        }
        self.request(
            Message::typed(libc::RTM_NEWROUTE, CREATE, &message),
            &format!("add a route to {network}"),
        )
    }
}

fn family_and_prefix(address: IpAddr) -> (AddressFamily, u8) {
    if address.is_ipv6() { (AddressFamily::Inet6, 64) } else { (AddressFamily::Inet, 24) }
}

/// Sets `/proc/sys/net/PATH`, which belongs to the calling thread's namespace.
pub(crate) fn sysctl(path: &str, value: usize) -> Result<(), Error> {
    fs::write(format!("/proc/sys/net/{path}"), value.to_string())
        .doing(format!("set net/{path} in a lab namespace"))
}

/// Makes the kernel finish every checksum that it sends and verify each that it receives, which
/// by default it skips on veth.
pub(crate) fn disable_offloads(index: u32) -> Result<(), Error> {
    const FEATURES_SET: u8 = 12;
    let off = |bits: Message, name: &&str| bits.nest(1, |bit| bit.put_str(2, name));
    let request = |request: Message| {
        // The header names the device; the wanted set lists bits by name, each without a value.
        let wanted = |set: Message| {
            set.nest(3, |bits| {
                ["tx-checksum-ip-generic", "tx-checksum-sctp", "rx-checksum"].iter().fold(bits, off)
            })
        };
        request.nest(1, |header| header.put(1, index.to_ne_bytes())).nest(3, wanted)
    };
    let result =
        Family::open("ethtool").and_then(|mut ethtool| ethtool.call(FEATURES_SET, request));
    result.map(drop).doing("turn checksum offloads off (the kernel needs CONFIG_ETHTOOL_NETLINK)")
}

/// Makes the kernel fill IOAM traces of namespace 0 that arrive on `interfaces`.
pub(crate) fn enable_kernel_ioam(
    node_id: usize,
    interfaces: impl Iterator<Item = String>,
) -> Result<(), Error> {
    const ADD_NAMESPACE: u8 = 1;
    let result = Family::open("IOAM6").and_then(|mut ioam| {
        ioam.call(ADD_NAMESPACE, |request| request.put(1, 0_u16.to_ne_bytes()))
    });
    result.doing("turn the kernel's IOAM on (it needs root and Linux 5.15)")?;
    sysctl("ipv6/ioam6_id", node_id)?;
    interfaces
        .into_iter()
        .try_for_each(|name| sysctl(&format!("ipv6/conf/{name}/ioam6_enabled"), 1))
}
