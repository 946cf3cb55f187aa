//! The reflector: a request in, a reply of the same length out.

use bertrace_transit::{Node, NodeSettings, Port};
use bertrace_wire::ioam::{Allocation, Shape};
use bertrace_wire::stamp::{self, Mode, Origin, Reply, Request};
use bertrace_wire::tlv::{self, Tlv, flag};
use bertrace_wire::{CodePoints, ErrorEstimate, Timestamp, reflected};

use crate::{Datagram, Error, Outgoing};

const MODE: Mode = Mode::Unauthenticated;

/// Why a datagram got no reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Ignored {
    /// It is shorter than a base packet, so a reply would be larger than the request.
    TooShort,
    /// It is another reflector's reply, and answering would start an endless exchange.
    Reply,
}

/// A stateless STAMP reflector, which is also the last hop of the way out.
#[derive(Debug)]
pub struct Reflector {
    node: Node,
}

impl Reflector {
    /// A reflector that writes its own entries as a node with these settings would.
    pub fn new(settings: NodeSettings) -> Result<Self, Error> {
        settings.validate()?;
        Ok(Self { node: Node::new(settings) })
    }

    /// Puts the reply to `request`, which arrived by `ingress`, into `reply`. `now` is the time of
    /// day in nanoseconds since 1970.
    pub fn handle(
        &mut self,
        request: &Datagram,
        ingress: &Port,
        now: u64,
        reply: &mut Outgoing,
    ) -> Result<(), Ignored> {
        let base = Request::parse(request.payload, MODE).map_err(|_| Ignored::TooShort)?;
        let from_reflector =
            [request.destination.port(), stamp::PORT].contains(&request.source.port());
        if from_reflector && stamp::looks_like_reply(request.payload) {
            return Err(Ignored::Reply);
        }
        reply.clear();
        let sent = Timestamp::from_unix_nanos(now);
        Reply {
            origin: Origin {
                sequence: base.origin.sequence,
                sent,
                estimate: ErrorEstimate::UNSYNCHRONISED,
            },
            ssid: base.ssid,
            received: Timestamp::from_unix_nanos(request.received),
            sender: base.origin,
            sender_ttl: request.ttl,
        }
        .emit(MODE, &mut reply.payload);
        reply.payload.extend(&request.payload[MODE.base_len()..]);

        let ends = [request.source, request.destination];
        self.node.end_tlvs(&mut reply.payload, ends, request.ttl, ingress, [request.received, now]);
        let mut header = request.hop_by_hop.to_vec();
        let shape = self.node.end_trace(&mut header, request.ttl, ingress, request.received);
        reply.hop_by_hop.extend(shape.iter().flat_map(Shape::header));
        let grows = shape.is_some_and(|shape| shape.allocation == Allocation::Incremental);
        answer_tlvs(&mut reply.payload, &self.node.settings().code_points, &header, grows);
        Ok(())
    }
}

/// Sets each TLV's flags, and returns `header` in the first TLV that asks for it.
fn answer_tlvs(payload: &mut [u8], code_points: &CodePoints, header: &[u8], grows: bool) {
    let (mut at, mut header) = (MODE.base_len(), Some(header).filter(|header| !header.is_empty()));
    while at < payload.len() {
        let Ok(Tlv { kind, value, .. }) = Tlv::parse(payload, at) else {
            payload[at] |= flag::MALFORMED;
            return;
        };
        payload[at] = match code_points.list_of(kind) {
            // Zeros behind the base packet are padding, and come back as they are.
            _ if kind == tlv::RESERVED && payload[at] == 0 => return,
            Some(list) if list.check_len(value.len()).is_err() => flag::MALFORMED,
            Some(_) => 0,
            None if kind == tlv::EXTRA_PADDING => 0,
            None if kind == code_points.reflected_header => {
                let answered = header.take_if(|header| {
                    reflected::answer(&mut payload[value.clone()], header, grows)
                });
                if answered.is_some() { 0 } else { flag::NOT_MET }
            }
            None => flag::UNRECOGNISED,
        };
        if payload[at] == flag::MALFORMED {
            return;
        }
        at = value.end;
    }
}

#[cfg(test)]
mod tests;
