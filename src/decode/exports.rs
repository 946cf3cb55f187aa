//! IPFIX messages, by the templates that the capture has shown.

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::time::Duration;

use bertrace_wire::ipfix::{Elements, Header, Item, Reader, Record, Subject};
use bertrace_wire::{CodePoints, ErrorsWord};
use lru::LruCache;
use serde_json::{Value, json};

use super::options;
use super::values::{self, date, fault, joined, ntp};

const MAX_EXPORTERS: NonZeroUsize = NonZeroUsize::new(512).unwrap();

pub struct Exports {
    elements: Elements,
    readers: LruCache<(SocketAddr, u32), Reader>,
}

impl Exports {
    pub fn new(elements: Elements) -> Self {
        Self { elements, readers: LruCache::new(MAX_EXPORTERS) }
    }

    pub fn message(&mut self, message: &[u8], from: SocketAddr, types: &CodePoints) -> Value {
        Header::parse(message).map_or_else(fault, |header| {
            let (reader, mut items) = (self.readers.get_or_insert_mut((from, header.domain), Reader::default), Vec::new());
            let result = reader.read(message, &self.elements, |found| items.push(item(found, types)));
            items.extend(result.err().map(fault));
            json!({"export_time": date(Duration::from_secs(header.export_time.into())), "sequence": header.sequence, "domain": header.domain, "items": items})
        })
    }
}

fn item(item: Item, types: &CodePoints) -> Value {
    match item {
        Item::Template(id) => json!({"item": "template", "id": id}),
        Item::NoTemplate(id) => json!({"item": "no-template", "id": id}),
        Item::Status(dropped) => json!({"item": "status", "dropped": dropped}),
        Item::Record(found) => record(&found, types),
        _ => json!({"item": "other"}),
    }
}

fn record(record: &Record, types: &CodePoints) -> Value {
    let subject = match record.subject {
        Subject::Packet(dex, _) => {
            let fields =
                record.node_data().map(|node| options::entry(&node, dex.exported_type(), types));
            joined(joined(json!({"item": "packet"}), options::dex(dex)), json!({"fields": fields}))
        }
        Subject::Batch(flow_id, times) => {
            let [start, end] = times.map(|time| date(Duration::from_millis(time)));
            json!({"item": "batch", "flow_id": flow_id, "start": start, "end": end})
        }
        _ => json!({"item": "other"}),
    };
    let common = json!({
        "source": record.ends[0].to_string(),
        "destination": record.ends[1].to_string(),
        "hop_limit": record.hop_limit,
        "role": format!("{:?}", record.role).to_lowercase(),
        "packets_in": record.packets[0],
        "packets_out": record.packets[1],
        "arrived": record.times[0].map(ntp),
        "left": record.times[1].map(ntp),
        "identity": record.identity.map(values::identity),
        "utilisation": values::utilisation(record.utilisation),
        "errors": record.errors.into_iter().filter_map(ErrorsWord::decode).map(values::errors).collect::<Vec<_>>(),
    });
    joined(subject, common)
}
