//! An interface, as a source lists it.

use std::ffi::OsString;

use bertrace_netlink::IfIndex;

/// What an interface is stacked on.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(crate) enum Stacking {
    /// It has counters of its own.
    #[default]
    Port,
    /// It lies on one interface, as a VLAN does.
    Over(OsString),
    /// It is a LAG with these members.
    Bond(Vec<OsString>),
    /// It is a bridge or a VRF with these members. Their links are unrelated, so it has no reading.
    Group(Vec<OsString>),
}

/// The position of a source among those that a program added.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct AddedSourceId(pub(super) usize);

#[derive(Debug, Clone, PartialEq, Eq, Default)]
pub(crate) struct Interface {
    pub name: OsString,
    pub index: Option<IfIndex>,
    pub stacking: Stacking,
    /// The added source that has its counters, if one does.
    pub added_source: Option<AddedSourceId>,
    /// Whether its counters come from the counters directory.
    pub has_file: bool,
    /// Whether the kernel says that it has carrier.
    pub has_carrier: Option<bool>,
    /// The kernel's count of how often the carrier came or went.
    pub carrier_changes: Option<u64>,
}
