//! The keys, values and records that the daemon shares with the eBPF programs.
//!
//! Each struct has the name and the fields of one in `bpf/`, where the fields are explained. A test
//! holds their sizes and offsets to the compiled object. The maps take them as arrays of bytes,
//! because aya's own `Pod` trait cannot be implemented without `unsafe`.

use bertrace_node::for_engines::BATCH_SLOTS;
use bertrace_wire::port_records::{self, Page};
use bytemuck::{Pod, Zeroable};

/// `struct settings` in `shared.h`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Settings {
    pub exports: u32,
    pub has_allow_list: u32,
    pub mark_period_ms: u32,
    pub namespace: u32,
    pub stamp_port: u32,
    pub ber_bit: u32,
    pub records_enterprise: u32,
    pub tlv_roles: [u8; TLV_TYPES],
}

pub const TLV_TYPES: usize = 256;

/// `enum tlv_role` in `shared.h`.
pub mod tlv_role {
    pub const IGNORED: u8 = 0;
    pub const FIRST_HBH_TLV: u8 = 1;
    pub const END_OF_TLVS: u8 = 6;
    pub const HMAC: u8 = 7;
    pub const EXTRA_PADDING: u8 = 8;
    pub const BER_COUNT: u8 = 9;
    pub const BER_COMBINED: u8 = 10;
    pub const BER_PATTERN: u8 = 11;
    pub const PAYLOAD_CHECK: u8 = 12;
    pub const PORT_RECORDS: u8 = 13;
}

/// `struct interface` in `shared.h`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Interface {
    pub expires: u64,
    pub clock_offset: u64,
    pub flags: u32,
    pub node_id: u32,
    pub id: u32,
    pub ioam_ber: u32,
    pub errors: [u32; 4],
    pub rx_utilisation: u32,
    pub tx_utilisation: u32,
    pub link_header_len: u32,
    pub kernel_fills: u32,
    pub wide_node_id: u64,
    pub wide_id: u32,
    pub mtu: u32,
    pub mac: [u8; 6],
    pub pages_are_stale: u16,
    pub slot: u32,
    pub port: u32,
    pub routing_device: u32,
    pub padding: u32,
}

/// `enum interface_flag` in `shared.h`.
pub mod interface_flag {
    pub const IS_SELECTED: u32 = 1;
    pub const IS_WATCHED: u32 = 2;
    pub const IS_BOTTOM: u32 = 4;
    pub const HANDS_FRAMES_UP: u32 = 8;
    pub const IS_BRIDGE_PORT: u32 = 16;
    pub const IS_TUNNEL: u32 = 32;
    pub const MAY_DECRYPT: u32 = 64;
}

/// `struct page_set` in `records.h`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PageSet {
    pub slots: [[u8; Page::LEN]; port_records::PageSet::SLOTS],
}

/// `struct prefix` in `allow_list.h`, without its first field `len`, which aya's key type adds.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Prefix {
    pub is_ipv6: u32,
    pub address: [u8; 16],
}

/// `struct addresses` in `export.h`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Addresses {
    pub source: [u8; 16],
    pub destination: [u8; 16],
}

/// `struct udp_ports` in `export.h`. The ports are in network byte order.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct UdpPorts {
    pub source: u16,
    pub destination: u16,
}

/// `struct dex_event` in `export.h`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct DexEvent {
    pub time: u64,
    pub addresses: Addresses,
    pub dex: [u8; 16],
    pub ports: UdpPorts,
    pub ingress: u32,
    pub member: u32,
    pub egress: u32,
    pub side: u32,
    pub hop_limit: u16,
    pub protocol: u16,
}

/// `INGRESS` of `enum side` in `shared.h`.
pub const SIDE_INGRESS: u32 = 0;

/// `struct altmark_key` in `export.h`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct AltMarkKey {
    pub addresses: Addresses,
    pub flow_id: u32,
    pub ingress: u32,
    pub hop_limit: u32,
}

/// An array `__u64 [SIDES]`, which the programs index by `enum side`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct PerSide {
    pub ingress: u64,
    pub egress: u64,
}

/// `struct batch_counts` in `export.h`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct BatchCounts {
    pub packets: PerSide,
    pub delay_packets: PerSide,
    pub delay_times: PerSide,
}

/// `struct altmark_counts` in `export.h`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct AltMarkCounts {
    pub ports: UdpPorts,
    pub member: u32,
    pub egress: u32,
    pub protocol: u32,
    pub slots: [BatchCounts; BATCH_SLOTS],
}

/// The keys of the map `MISSED`: `enum missed` in `export.h`.
pub const MISSED_DEX_EVENTS: u32 = 0;
pub const MISSED_ALTMARK_PACKETS: u32 = 1;

pub type SettingsBytes = [u8; size_of::<Settings>()];
pub type InterfaceBytes = [u8; size_of::<Interface>()];
pub type PageSetBytes = [u8; size_of::<PageSet>()];
pub type PrefixBytes = [u8; size_of::<Prefix>()];
pub type AltMarkKeyBytes = [u8; size_of::<AltMarkKey>()];
pub type AltMarkCountsBytes = [u8; size_of::<AltMarkCounts>()];

#[cfg(test)]
mod tests;
