//! Takes records out of messages, by the templates that came before them.

use std::collections::BTreeMap;

use super::elements::{self as iana, Elements, Field};
use super::record::Values;
use super::{
    ENTERPRISE_BIT, FIRST_DATA_SET, HEADER_LEN, OPTIONS_TEMPLATE_SET, Record, TEMPLATE_SET,
    VARIABLE_LEN, VERSION,
};
use crate::Error;
use crate::bytes::{u16_at, u32_at};
use crate::error::take;

const MAX_TEMPLATES: usize = 16;
const MAX_FIELDS: usize = 64;

/// A message's header.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// When it was sent, in seconds since 1970.
    pub export_time: u32,
    /// The number of data records sent before it.
    pub sequence: u32,
    /// The observation domain.
    pub domain: u32,
}

impl Header {
    /// Checks the version and the length too.
    pub fn parse(message: &[u8]) -> Result<Self, Error> {
        let (version, len) =
            (u16_at(take(message, HEADER_LEN, "the IPFIX header")?, 0), u16_at(message, 2));
        if version != VERSION {
            return Err(Error::Invalid {
                field: "the IPFIX version",
                value: version.into(),
                rule: "10",
            });
        } else if usize::from(len) != message.len() {
            return Err(Error::Invalid {
                field: "the IPFIX message's length",
                value: len.into(),
                rule: "that of its datagram",
            });
        }
        Ok(Self {
            export_time: u32_at(message, 4),
            sequence: u32_at(message, 8),
            domain: u32_at(message, 12),
        })
    }
}

/// A part of a message.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Item {
    /// The template with this ID.
    Template(u16),
    /// A record of marked packets.
    Record(Record),
    /// The exporter's sign of life, with the number of records that it has dropped.
    Status(u64),
    /// A record of something else, or with other enterprise elements.
    Foreign,
    /// A set whose template, with this ID, has not come.
    NoTemplate(u16),
}

/// The templates of one observation domain of one exporter.
#[derive(Debug, Default)]
pub struct Reader {
    templates: BTreeMap<u16, Vec<(Field, u16)>>,
}

/// Cuts `len` octets off the front of `rest`.
fn cut<'a>(rest: &mut &'a [u8], len: usize, field: &'static str) -> Result<&'a [u8], Error> {
    let front = take(rest, len, field)?;
    *rest = &rest[len..];
    Ok(front)
}

fn cut_u16(rest: &mut &[u8], field: &'static str) -> Result<u16, Error> {
    cut(rest, 2, field).map(|bytes| u16_at(bytes, 0))
}

impl Reader {
    /// Gives `each` the items of a message, up to any error.
    pub fn read(
        &mut self,
        message: &[u8],
        elements: &Elements,
        mut each: impl FnMut(Item),
    ) -> Result<(), Error> {
        Header::parse(message)?;
        let mut rest = &message[HEADER_LEN..];
        while !rest.is_empty() {
            let (id, len) =
                (cut_u16(&mut rest, "a set")?, usize::from(cut_u16(&mut rest, "a set")?));
            let too_short =
                Error::Invalid { field: "a set's length", value: len, rule: "at least 4" };
            let mut set = cut(&mut rest, len.checked_sub(4).ok_or(too_short)?, "a set")?;
            match (id, self.templates.get(&id)) {
                (TEMPLATE_SET | OPTIONS_TEMPLATE_SET, _) => {
                    // What is left may be padding.
                    while set.len() >= 4 && u16_at(set, 0) != 0 {
                        each(Item::Template(self.read_template(
                            &mut set,
                            id == OPTIONS_TEMPLATE_SET,
                            elements,
                        )?));
                    }
                }
                (_, Some(fields)) => {
                    let least = fields
                        .iter()
                        .map(|&(_, len)| if len == VARIABLE_LEN { 1 } else { usize::from(len) })
                        .sum::<usize>();
                    while set.len() >= least.max(1) {
                        each(read_record(&mut set, fields)?);
                    }
                }
                (_, None) => each(Item::NoTemplate(id)),
            }
        }
        Ok(())
    }

    fn read_template(
        &mut self,
        set: &mut &[u8],
        has_scope: bool,
        elements: &Elements,
    ) -> Result<u16, Error> {
        let what = "a template";
        let (id, count) = (cut_u16(set, what)?, usize::from(cut_u16(set, what)?));
        self.templates.remove(&id);
        if count == 0 {
            return Ok(id);
        } else if id < FIRST_DATA_SET {
            return Err(Error::Invalid {
                field: "a template's ID",
                value: id.into(),
                rule: "at least 256",
            });
        } else if count > MAX_FIELDS {
            return Err(Error::Invalid {
                field: "a template's field count",
                value: count,
                rule: "at most 64",
            });
        }
        cut(set, 2 * usize::from(has_scope), what)?;
        let field = |_| {
            let (id, len) = (cut_u16(set, what)?, cut_u16(set, what)?);
            if len == 0 {
                return Err(Error::Invalid {
                    field: "a field's length",
                    value: 0,
                    rule: "at least 1",
                });
            } else if id & ENTERPRISE_BIT == 0 {
                return Ok((Field::Iana(id), len));
            }
            let enterprise = u32_at(cut(set, 4, what)?, 0);
            Ok((
                elements.find(enterprise, id & !ENTERPRISE_BIT).map_or(Field::Other, Field::Own),
                len,
            ))
        };
        let fields = (0..count).map(field).collect::<Result<_, _>>()?;
        if self.templates.len() == MAX_TEMPLATES {
            self.templates.pop_last();
        }
        self.templates.insert(id, fields);
        Ok(id)
    }
}

fn read_record(set: &mut &[u8], fields: &[(Field, u16)]) -> Result<Item, Error> {
    let (what, mut values) = ("a data record", Values::default());
    for &(field, len) in fields {
        let len = match len {
            VARIABLE_LEN => match cut(set, 1, what)?[0] {
                0xFF => cut_u16(set, what)?,
                short => short.into(),
            },
            fixed => fixed,
        };
        values.0.push((field, cut(set, len.into(), what)?));
    }
    let status = || values.number(iana::NOT_SENT).map(Item::Status);
    Ok(Record::parse(&values).map(Item::Record).or_else(status).unwrap_or(Item::Foreign))
}
