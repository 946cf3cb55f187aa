//! The information elements in use.

use crate::Error;

/// An element that IANA has not assigned, and that is sent as an enterprise's own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Element {
    /// ioamReportFlags, of the raw-export draft.
    ReportFlags,
    /// ioamDirectExportData, likewise: the DEX header, then the node's fields.
    DirectExportData,
    /// AltMark's FlowMonID.
    FlowMonId,
    /// The node's [`Role`](super::Role).
    Role,
    /// An entry of the Identity list.
    Identity,
    /// The four Interface Errors words.
    Errors,
    /// An entry of the Bandwidth list.
    Utilisation,
    /// An entry of the Delay list.
    Times,
}

impl Element {
    /// Each, with its name.
    pub const ALL: [(Self, &str); 8] = [
        (Self::ReportFlags, "report-flags"),
        (Self::DirectExportData, "direct-export-data"),
        (Self::FlowMonId, "flow-mon-id"),
        (Self::Role, "role"),
        (Self::Identity, "identity"),
        (Self::Errors, "errors"),
        (Self::Utilisation, "utilisation"),
        (Self::Times, "times"),
    ];
}

/// The numbers of the [`Element`]s, on which exporters and their collector must agree.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Elements {
    /// The private enterprise number.
    pub enterprise: u32,
    ids: [u16; Element::ALL.len()],
}

impl Default for Elements {
    /// The enterprise number for documentation (RFC 5612), and the draft's TBD1 and TBD7 as 1 and 7.
    fn default() -> Self {
        Self { enterprise: 32_473, ids: [1, 7, 100, 101, 102, 103, 104, 105] }
    }
}

impl Elements {
    /// Gives an element another ID.
    pub fn set(&mut self, element: Element, id: u16) {
        self.ids[element as usize] = id;
    }

    pub(super) fn id(&self, element: Element) -> u16 {
        self.ids[element as usize]
    }

    pub(super) fn find(&self, enterprise: u32, id: u16) -> Option<Element> {
        Element::ALL
            .into_iter()
            .map(|(element, _)| element)
            .find(|&element| (enterprise, id) == (self.enterprise, self.id(element)))
    }

    /// Checks that each ID is possible, and used once.
    pub fn validate(&self) -> Result<(), Error> {
        let invalid = |field, value, rule| Err(Error::Invalid { field, value, rule });
        for (at, &id) in self.ids.iter().enumerate() {
            if !(1..super::ENTERPRISE_BIT).contains(&id) || self.ids[..at].contains(&id) {
                return invalid(
                    "an IPFIX element's ID",
                    id.into(),
                    "from 1 to 32767, and used once",
                );
            }
        }
        if self.enterprise == 0 {
            invalid("the enterprise number", 0, "at least 1")
        } else {
            Ok(())
        }
    }
}

/// A field of a template.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Field {
    Iana(u16),
    Own(Element),
    /// Another enterprise's.
    Other,
}

pub(super) const PACKETS_IN: Field = Field::Iana(2);
pub(super) const SOURCE_PORT: Field = Field::Iana(7);
pub(super) const DESTINATION_PORT: Field = Field::Iana(11);
pub(super) const PACKETS_OUT: Field = Field::Iana(24);
pub(super) const SOURCE: Field = Field::Iana(27);
pub(super) const DESTINATION: Field = Field::Iana(28);
pub(super) const DOMAIN: Field = Field::Iana(149);
pub(super) const START_MS: Field = Field::Iana(152);
pub(super) const END_MS: Field = Field::Iana(153);
pub(super) const NOT_SENT: Field = Field::Iana(166);
pub(super) const HOP_LIMIT: Field = Field::Iana(192);
pub(super) const IP_HEADER: Field = Field::Iana(313);
