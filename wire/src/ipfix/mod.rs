//! IPFIX (RFC 7011), for what nodes export of marked packets.
//!
//! A [`Writer`] puts [`Record`]s into messages, and a [`Reader`] takes them out again.

mod elements;
mod reader;
mod record;
mod writer;

pub use elements::{Element, Elements};
pub use reader::{Header, Item, Reader};
pub use record::{Record, Role, Subject};
pub use writer::Writer;

/// The collector's port.
pub const PORT: u16 = 4739;

const VERSION: u16 = 10;
const HEADER_LEN: usize = 16;
const TEMPLATE_SET: u16 = 2;
const OPTIONS_TEMPLATE_SET: u16 = 3;
const FIRST_DATA_SET: u16 = 256;
const ENTERPRISE_BIT: u16 = 0x8000;
const VARIABLE_LEN: u16 = 0xFFFF;

#[cfg(test)]
mod tests;
