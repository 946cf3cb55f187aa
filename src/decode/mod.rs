//! Turns captured frames into every field that bertrace knows, and into link tables.

mod exports;
pub mod file;
mod layers;
mod options;
mod stamp;
pub mod tree;
mod values;

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::Result;
use bertrace_probe::{Capture, Datagram};
use bertrace_wire::CodePoints;
use exports::Exports;
use layers::Packet;
pub use layers::{Frame, LinkType};
use serde_json::{Value, json};

use crate::args::DecodeArgs;

/// How many IP headers inside each other are read.
const MAX_DEPTH: usize = 4;

pub struct Decoder {
    types: CodePoints,
    stamp_ports: Vec<u16>,
    ipfix_port: u16,
    exports: Exports,
    pub capture: Capture,
    /// All frames, and those that had something to show.
    pub packets: u64,
    pub known: u64,
    first: Option<Duration>,
    unknown_links: BTreeSet<u16>,
}

impl Decoder {
    pub fn new(args: &DecodeArgs) -> Result<Self> {
        let (types, elements) = (args.domain.code_points(), args.ipfix.elements());
        types.validate()?;
        elements.validate()?;
        Ok(Self {
            types,
            stamp_ports: args.port.clone(),
            ipfix_port: args.ipfix_port,
            exports: Exports::new(elements),
            capture: Capture::new(types),
            packets: 0,
            known: 0,
            first: None,
            unknown_links: BTreeSet::new(),
        })
    }

    /// Takes the next frame. Returns its fields, if they are `wanted` and it has any of interest.
    pub fn add(&mut self, frame: &Frame, is_wanted: bool) -> Option<Value> {
        self.packets += 1;
        self.first = self.first.or(frame.time);
        let (vlans, bytes) =
            frame.contents().map_err(|link_type| self.unknown_links.insert(link_type)).ok()?;
        let packets = || std::iter::successors(Packet::parse(bytes), Packet::inner).take(MAX_DEPTH);
        packets().find(|packet| {
            options::has_any(packet.hop_by_hop)
                || self.stamp_port(packet).is_some()
                || self.is_export(packet)
        })?;
        self.known += 1;
        for packet in packets() {
            let mut datagram = Datagram::new(packet.payload, packet.ends[0], packet.ends[1], 0);
            (datagram.ttl, datagram.hop_by_hop) = (packet.ttl, packet.hop_by_hop);
            let stamp = self.stamp_port(&packet).map(|port| (stamp::mode(packet.payload), port));
            self.capture.add(
                &datagram,
                stamp,
                frame.time.unwrap_or_default().saturating_sub(self.first.unwrap_or_default()),
            );
        }
        is_wanted.then(|| {
            let ip: Vec<_> = packets().map(|packet| self.fields(&packet)).collect();
            json!({"packet": self.packets, "time": frame.time.and_then(values::date), "vlans": vlans, "ip": ip})
        })
    }

    /// The reflector's port, if the packet goes to it or comes from it. The datagrams with which a
    /// sender asks routers for their addresses are too short for STAMP.
    fn stamp_port(&self, packet: &Packet) -> Option<u16> {
        if packet.payload.len() < bertrace_wire::stamp::MIN_TWAMP_REQUEST_LEN && !packet.is_cut {
            return None;
        }
        packet
            .ends
            .iter()
            .rev()
            .map(std::net::SocketAddr::port)
            .find(|port| self.stamp_ports.contains(port))
    }

    fn is_export(&self, packet: &Packet) -> bool {
        packet.checksum.is_some() && packet.ends[1].port() == self.ipfix_port
    }

    fn fields(&mut self, packet: &Packet) -> Value {
        let [source, destination] = packet.ends;
        let mut fields = json!({"source": source.ip(), "destination": destination.ip(), "ttl": packet.ttl, "traffic_class": packet.traffic_class, "protocol": packet.protocol});
        if packet.is_cut {
            fields["cut_short"] = json!(true);
        }
        if !packet.hop_by_hop.is_empty() {
            fields["hop_by_hop"] = options::header(packet.hop_by_hop, &self.types);
        }
        if let Some(checksum) = packet.checksum {
            fields["udp"] = json!({"source_port": source.port(), "destination_port": destination.port(), "octets": packet.payload.len(), "zero_checksum": checksum == 0});
        }
        if let Some(port) = self.stamp_port(packet) {
            let is_reply = source.port() == port
                && (destination.port() != port
                    || bertrace_wire::stamp::looks_like_reply(packet.payload));
            fields["stamp"] = stamp::packet(packet.payload, is_reply, &self.types);
        } else if self.is_export(packet) {
            fields["ipfix"] = self.exports.message(packet.payload, source, &self.types);
        }
        fields
    }

    /// What was read, and what was not, as sentences.
    pub fn totals(&self) -> Vec<String> {
        let hint = if self.known == 0 && self.packets > 0 {
            " If STAMP uses another port, name it with -P."
        } else {
            ""
        };
        let mut sentences = vec![format!(
            "Packets: {} read, {} with STAMP, IOAM, AltMark or IPFIX.{hint}",
            self.packets, self.known
        )];
        sentences.extend(self.unknown_links.iter().take(8).map(|number| {
            format!("Link type {number} is not supported, so its packets were skipped.")
        }));
        if self.capture.left_out() > 0 {
            sentences.push(format!(
                "There were too many flows for the tables, which lack {} packets.",
                self.capture.left_out()
            ));
        }
        sentences
    }
}
