//! Sends the packets of a test that is held to one LAG member (RFC 9534).

use std::net::SocketAddr;

use bertrace_analysis::sentences::HostFault;
use bertrace_netlink::IfIndex;
use bertrace_node::Interfaces;
use bertrace_packet::{Injector, Neighbour};
use bertrace_wire::Endpoints;
use bertrace_wire::values::MicroSession;

use crate::datagram::Outgoing;
use crate::error::Error;
use crate::net::member;
use crate::net::route::{Route, host_fault};
use crate::sender::SenderSettings;

/// What is needed to send by one LAG member.
#[derive(Debug)]
pub(super) struct Member {
    injector: Injector,
    name: String,
    /// `None` until it has been looked up, and again after each change of the host's network.
    pub neighbour: Option<Neighbour>,
    pub id: u16,
    /// Whether a tap names it as the device of a frame. For a VLAN, a tap names the port under that.
    is_lowest_device: bool,
}

impl Member {
    /// Opens the member, and gives `settings` the sender's Micro-session ID if they lack one.
    pub fn open(
        name: &str,
        route: &Route,
        settings: &mut SenderSettings,
        interfaces: &Interfaces,
    ) -> Result<Self, Error> {
        let refused = |cause| Error::Socket {
            action: format!("use the LAG member {name:?} (it needs root or CAP_NET_RAW)"),
            cause,
        };
        let injector = Injector::open().map_err(refused)?;
        let device = route.check_member(name, interfaces)?;
        let ids = settings.micro_session.get_or_insert(MicroSession { sender: 0, reflector: 0 });
        if ids.sender == 0 {
            ids.sender = member::default_id(device);
        }
        let is_stacked = |kind: &str| ["vlan", "macvlan", "ipvlan", "bond", "team"].contains(&kind);
        let is_lowest_device = !interfaces
            .links()
            .any(|link| link.index == device.0 && link.kind.as_deref().is_some_and(is_stacked));
        Ok(Self { injector, name: name.into(), neighbour: None, id: ids.sender, is_lowest_device })
    }

    /// Whether a reply that a tap saw on `device`, and IP on `interface`, came by another link.
    pub fn is_other(&self, device: IfIndex, interface: IfIndex) -> bool {
        let Some(neighbour) = self.neighbour else { return false };
        self.is_lowest_device && ![device, interface].contains(&IfIndex(neighbour.device))
    }

    /// Sends the datagrams of `len` bytes that `batch` holds, and returns how many the host has taken.
    pub fn send_each(
        &mut self,
        route: &Route,
        batch: &Outgoing,
        len: usize,
        ends: Endpoints<SocketAddr>,
    ) -> usize {
        let mut one = Outgoing {
            hop_by_hop: batch.hop_by_hop.clone(),
            traffic_class: batch.traffic_class,
            zero_checksum: batch.zero_checksum,
            ..Outgoing::default()
        };
        let is_sent = |payload: &&[u8]| {
            (*payload).clone_into(&mut one.payload);
            self.send(route, &one, ends).is_ok()
        };
        batch.payload.chunks(len).take_while(is_sent).count()
    }

    pub fn send(
        &mut self,
        route: &Route,
        probe: &Outgoing,
        ends: Endpoints<SocketAddr>,
    ) -> Result<(), HostFault> {
        let neighbour = self.neighbour.map_or_else(|| route.neighbour(&self.name), Ok)?;
        let result = member::send(&self.injector, probe, ends, neighbour);
        self.neighbour = result.is_ok().then_some(neighbour);
        result.map_err(|cause| host_fault(&cause))
    }
}
