//! The options of a Hop-by-Hop header.

use std::ops::Range;

use bertrace_wire::ioam::{Allocation, BerField, NodeData, Trace, TraceType};
use bertrace_wire::marks::{AltMark, Dex};
use bertrace_wire::{CodePoints, options};
use serde_json::{Value, json};

use super::values::{fault, joined};

/// The option types of IOAM and AltMark.
const KNOWN: [u8; 3] = [0x31, 0x11, 0x12];

pub fn has_any(header: &[u8]) -> bool {
    options::iter(header).flatten().any(|option| KNOWN.contains(&option.kind))
}

/// All but the padding.
pub fn header(header: &[u8], types: &CodePoints) -> Value {
    let options = options::iter(header)
        .filter(|option| !option.as_ref().is_ok_and(options::HeaderOption::is_padding));
    options
        .map(|found| found.map_or_else(fault, |found| option(header, found.span, types)))
        .collect()
}

fn option(header: &[u8], span: Range<usize>, types: &CodePoints) -> Value {
    let bytes = &header[span.clone()];
    let (name, fields) = if let Some(found) = Dex::in_option(bytes) {
        ("ioam-dex", found.map_or_else(fault, dex))
    } else if let Some(found) = Trace::in_option(header, span) {
        ("ioam-trace", found.map_or_else(fault, |found| trace(&found, header, types)))
    } else if let Some(mark) = AltMark::in_option(bytes) {
        ("altmark", json!({"flow_id": mark.flow_id, "loss": mark.loss, "delay": mark.delay}))
    } else {
        ("other", json!({"data": hex::encode(&bytes[2..])}))
    };
    joined(json!({"option": name, "type": format!("{:#04x}", bytes[0])}), fields)
}

pub fn dex(dex: Dex) -> Value {
    json!({"namespace": dex.namespace, "trace_type": format!("{:#08x}", dex.trace_type.mask()), "flow_id": dex.flow_id, "sequence": dex.sequence})
}

fn trace(trace: &Trace, header: &[u8], types: &CodePoints) -> Value {
    let (shape, (flags, remaining)) = (trace.shape(), trace.flags_and_remaining());
    let mut entries: Vec<_> = trace
        .entries(header)
        .map(|found| found.map_or_else(fault, |node| entry(&node, shape.trace_type, types)))
        .collect();
    entries.reverse();
    json!({
        "allocation": if shape.allocation == Allocation::Preallocated { "preallocated" } else { "incremental" },
        "namespace": shape.namespace,
        "trace_type": format!("{:#08x}", shape.trace_type.mask()),
        "node_len": shape.trace_type.node_len(),
        "remaining_len": remaining,
        "overflow": flags & 8 != 0,
        "loopback": flags & 4 != 0,
        "active": flags & 2 != 0,
        "entries": entries,
    })
}

/// The fields that were asked for. Those that the node could not supply are `null`.
pub fn entry(node: &NodeData, trace_type: TraceType, types: &CodePoints) -> Value {
    let field = |bit: u8| match bit {
        0 => json!({"hop_limit": node.hop_limit, "node_id": node.node_id}),
        1 => json!({"ingress_id": node.ingress_id, "egress_id": node.egress_id}),
        2 => json!({"seconds": node.seconds}),
        3 => json!({"fraction": node.fraction}),
        4 => json!({"transit_delay_ns": node.transit_delay}),
        5 => json!({"namespace_data": node.namespace_data}),
        6 => json!({"queue_depth": node.queue_depth}),
        7 => json!({"checksum_complement": node.checksum_complement}),
        8 => json!({"hop_limit": node.hop_limit, "wide_node_id": node.wide_node_id}),
        9 => {
            json!({"wide_ingress_id": node.wide_ingress_id, "wide_egress_id": node.wide_egress_id})
        }
        10 => json!({"wide_namespace_data": node.wide_namespace_data}),
        11 => json!({"buffer_occupancy": node.buffer_occupancy}),
        TraceType::SNAPSHOT_BIT => {
            json!({"schema": node.snapshot.map(|snapshot| snapshot.schema), "snapshot": node.snapshot.map(|snapshot| hex::encode(snapshot.data))})
        }
        _ if bit == types.ber_bit => {
            let ber = node.unassigned_word(bit).and_then(BerField::decode);
            json!({"ber": ber.map(BerField::rate), "anomalous": ber.map(|ber| ber.anomalous)})
        }
        _ => json!({format!("bit_{bit}"): node.unassigned_word(bit)}),
    };
    (0..=TraceType::SNAPSHOT_BIT)
        .filter(|&bit| trace_type.has(bit))
        .map(field)
        .fold(json!({}), joined)
}
