//! Puts records into messages.

use super::elements::{self as iana, Element, Elements, Field};
use super::{
    ENTERPRISE_BIT, FIRST_DATA_SET, HEADER_LEN, OPTIONS_TEMPLATE_SET, Record, Subject,
    TEMPLATE_SET, VARIABLE_LEN, VERSION,
};
use crate::bytes::put;

const PACKET: u16 = FIRST_DATA_SET;
const BATCH: u16 = FIRST_DATA_SET + 1;
const STATUS: u16 = FIRST_DATA_SET + 2;
/// With the largest record behind this, a message still fits every IPv6 path.
const FULL: usize = 900;

/// Fields, each with its length.
type Fields = &'static [(Field, u16)];

const COMMON: Fields = &[
    (iana::SOURCE, 16),
    (iana::DESTINATION, 16),
    (iana::SOURCE_PORT, 2),
    (iana::DESTINATION_PORT, 2),
    (iana::HOP_LIMIT, 1),
    (Field::Own(Element::Role), 1),
    (Field::Own(Element::Identity), 8),
    (Field::Own(Element::Errors), 16),
    (Field::Own(Element::Utilisation), 8),
    (Field::Own(Element::Times), 16),
];

fn fields(template: u16) -> impl Iterator<Item = (Field, u16)> + Clone {
    let [first, rest]: [Fields; 2] = match template {
        PACKET => [
            COMMON,
            &[
                (Field::Own(Element::ReportFlags), 1),
                (Field::Own(Element::DirectExportData), VARIABLE_LEN),
            ],
        ],
        BATCH => [
            COMMON,
            &[
                (Field::Own(Element::FlowMonId), 4),
                (iana::START_MS, 8),
                (iana::END_MS, 8),
                (iana::PACKETS_IN, 8),
                (iana::PACKETS_OUT, 8),
            ],
        ],
        _ => [&[(iana::DOMAIN, 4)], &[(iana::NOT_SENT, 8)]],
    };
    first.iter().chain(rest).copied()
}

/// The messages of one observation domain to one collector.
#[derive(Debug)]
pub struct Writer {
    elements: Elements,
    domain: u32,
    /// The data records in earlier messages, and in this one.
    records: [u32; 2],
    message: Vec<u8>,
    /// The ID of the last set, and where it starts.
    set: Option<(u16, usize)>,
}

impl Writer {
    /// A writer that has sent nothing.
    pub fn new(elements: Elements, domain: u32) -> Self {
        Self { elements, domain, records: [0; 2], message: vec![0; HEADER_LEN], set: None }
    }

    /// Adds all templates.
    pub fn add_templates(&mut self) {
        for template in [PACKET, BATCH, STATUS] {
            let elements = self.elements;
            self.add_to_set(
                if template == STATUS { OPTIONS_TEMPLATE_SET } else { TEMPLATE_SET },
                |out| {
                    let scope_count = (template == STATUS).then_some(1);
                    out.extend(
                        [template, fields(template).count() as u16]
                            .into_iter()
                            .chain(scope_count)
                            .flat_map(u16::to_be_bytes),
                    );
                    for (field, len) in fields(template) {
                        let (id, enterprise) = match field {
                            Field::Own(element) => {
                                (ENTERPRISE_BIT | elements.id(element), Some(elements.enterprise))
                            }
                            Field::Iana(id) => (id, None),
                            Field::Other => continue,
                        };
                        out.extend([id, len].map(u16::to_be_bytes).as_flattened());
                        out.extend(enterprise.into_iter().flat_map(u32::to_be_bytes));
                    }
                },
            );
        }
    }

    /// Adds a record.
    pub fn add(&mut self, record: &Record) {
        let template = if let Subject::Packet(..) = record.subject { PACKET } else { BATCH };
        self.add_to_set(template, |out| {
            fields(template).for_each(|(field, _)| record.emit(field, out))
        });
    }

    /// Adds the sign of life, with the number of records that were dropped so far.
    pub fn add_status(&mut self, dropped: u64) {
        let domain = self.domain;
        self.add_to_set(STATUS, |out| {
            out.extend(domain.to_be_bytes().into_iter().chain(dropped.to_be_bytes()))
        });
    }

    fn add_to_set(&mut self, id: u16, content: impl FnOnce(&mut Vec<u8>)) {
        let start =
            self.set.filter(|&(open, _)| open == id).map_or(self.message.len(), |(_, start)| start);
        if start == self.message.len() {
            self.message.extend([id.to_be_bytes(), [0; 2]].as_flattened());
        }
        content(&mut self.message);
        let len = (self.message.len() - start) as u16;
        put(&mut self.message, start + 2, len.to_be_bytes());
        self.set = Some((id, start));
        self.records[1] += u32::from(id >= FIRST_DATA_SET);
    }

    /// Whether the message must be finished before more is added.
    pub fn is_full(&self) -> bool {
        self.message.len() > FULL
    }

    /// The message, if it holds anything, as of `seconds` since 1970.
    pub fn finish(&mut self, seconds: u32) -> Option<Vec<u8>> {
        self.set.take()?;
        let mut message = std::mem::replace(&mut self.message, vec![0; HEADER_LEN]);
        let header = [
            u32::from(VERSION) << 16 | message.len() as u32,
            seconds,
            self.records[0],
            self.domain,
        ];
        message[..HEADER_LEN].copy_from_slice(header.map(u32::to_be_bytes).as_flattened());
        self.records = [self.records[0].wrapping_add(self.records[1]), 0];
        Some(message)
    }
}
