//! The nodes of one direction, while their devices and ports are being found.

use std::net::IpAddr;

use super::fabric::HostPort;
use super::lookup::{DeviceIndex, PortOf};
use crate::identity::neighbour::ExpectedNeighbour;
use crate::report::{Hop, HopSource, Neighbour, Port};

/// One port of a node, with all that can identify the two.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Side<'a> {
    pub node_name: Option<&'a str>,
    pub node_id: Option<u32>,
    /// An address of the node, which need not be on this port.
    pub address: Option<IpAddr>,
    pub device: Option<DeviceIndex>,
    /// The device's port. It can be the interface of a VLAN.
    pub index: Option<u32>,
    /// What a node that runs bertrace has said of the port.
    pub port_name: Option<&'a str>,
    pub port_id: Option<u16>,
    pub port: Option<&'a Port>,
}

impl<'a> Side<'a> {
    pub fn mac(&self) -> Option<&'a str> {
        self.port?.mac.as_deref()
    }

    pub fn neighbour(&self) -> Option<&'a Neighbour> {
        self.port?.neighbour.as_deref()
    }

    pub fn port_of(&self) -> Option<PortOf> {
        Some(PortOf { device: self.device?, port: self.index? })
    }

    /// Whether the node can be told from a switch beside it, by its name or as a device.
    pub fn is_recognisable(&self) -> bool {
        self.device.is_some() || self.node_name.is_some() || self.mac().is_some()
    }

    pub fn as_neighbour(&self) -> ExpectedNeighbour<'a> {
        ExpectedNeighbour {
            name: self.node_name,
            address: self.address,
            port_name: self.port_name,
            mac: self.mac(),
        }
    }

    pub fn to_host_port(self) -> HostPort<'a> {
        HostPort {
            name: self.node_name,
            node_id: self.node_id,
            address: self.address,
            port: self.port_name,
            mac: self.mac(),
        }
    }
}

/// An end of the test, a router, or a bridge that runs bertrace.
#[derive(Debug, Clone, Default)]
pub(super) struct Node<'a> {
    /// The end that sends has no row.
    pub row: Option<&'a Hop>,
    pub ingress: Side<'a>,
    pub egress: Side<'a>,
    /// Why it is not known as a device, although it may be asked.
    pub problem: Option<String>,
    /// The routers that it can be, if the routes do not say which.
    pub candidates: Vec<String>,
}

impl<'a> Node<'a> {
    pub fn of_row(row: &'a Hop) -> Self {
        let node = Side {
            node_name: row.name.as_deref(),
            node_id: row.node_id,
            address: row.address,
            ..Side::default()
        };
        Self {
            row: Some(row),
            ingress: Side {
                port_name: row.ingress_name.as_deref(),
                port_id: row.ingress_id,
                port: row.ingress_port.as_ref(),
                ..node
            },
            egress: Side {
                port_name: row.egress_name.as_deref(),
                port_id: row.egress_id,
                port: row.egress_port.as_ref(),
                ..node
            },
            ..Self::default()
        }
    }

    pub fn device(&self) -> Option<DeviceIndex> {
        self.ingress.device
    }

    /// Whether the node has said nothing of its port, and is not known as a device yet.
    pub fn is_unidentified(&self) -> bool {
        let is_silent = |row: &Hop| {
            let runs_bertrace = row.ingress_port.is_some() || row.is_measured() || row.anomalous;
            let has_no_reading = matches!(
                row.source,
                HopSource::None
                    | HopSource::Ioam
                    | HopSource::NoRoom
                    | HopSource::NotAsked
                    | HopSource::NotReturned
            );
            has_no_reading && !runs_bertrace
        };
        self.device().is_none() && self.row.is_some_and(is_silent)
    }

    /// The node is this device, and the probes enter it by `port`.
    pub fn identify(&mut self, device: DeviceIndex, port: Option<u32>) {
        self.ingress.device = Some(device);
        self.egress.device = Some(device);
        self.ingress.index = port;
    }

    pub fn set_address(&mut self, address: Option<IpAddr>) {
        self.ingress.address = self.ingress.address.or(address);
        self.egress.address = self.ingress.address;
    }

    /// Whether the probes leave this node by a port that has carrier, and `next` never gets them.
    pub fn loses_probes_before(&self, next: &Self) -> bool {
        next.row.is_some_and(|row| row.source == HopSource::NotReached)
            && self.egress.port.is_some_and(|port| port.carrier == Some(true))
            && !self.row.is_some_and(Hop::leads_into_tunnel)
    }

    /// Whether the probes go from this node to `next` on a LAN, and not through a tunnel or nowhere.
    pub fn is_cabled_to(&self, next: &Self) -> bool {
        let is_reached =
            |row: &Hop| row.source != HopSource::NotReached && !row.comes_from_tunnel();
        !self.row.is_some_and(Hop::leads_into_tunnel) && next.row.is_some_and(is_reached)
    }
}
