//! The loaded programs, and the maps by which the daemon controls them.

use std::collections::{BTreeMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use aya::maps::lpm_trie::{Key, LpmTrie};
use aya::maps::{Array, HashMap, Map, MapData, MapError, PerCpuArray, ProgramArray};
use aya::programs::{ProgramType, SchedClassifier};
use aya::sys::{BpfHelper, is_helper_supported};
use aya::{EbpfLoader, include_bytes_aligned};
use bertrace_netlink::{IfIndex, LinkType};
use bertrace_node::for_engines::{
    InterfaceEntry, LOSS_TABLE_CAPACITY, Layer, MAX_ALTMARK_FLOWS, MAX_PREFIXES, NodeIds, OUTCOMES,
    SharedExportSource, UNKNOWN_NODE_ID, UNKNOWN_WIDE_NODE_ID,
};
use bertrace_node::{Error, NodeSettings, PacketCounts};
use bertrace_wire::port_records::{self, PageSet};
use bertrace_wire::{CodePoints, Side, tlv};
use bytemuck::Zeroable;
use etherparse::Ethernet2Header;
use ipnet::IpNet;
use parking_lot::Mutex;

use super::clock::KernelClock;
use super::export_maps::{ExportMaps, RING_LEN};
use super::layouts::{TLV_TYPES, interface_flag, tlv_role};
use super::port_slots::PortSlots;
use super::{errors, layouts};
use crate::engine::EngineConfig;

static OBJECT: &[u8] = include_bytes_aligned!("bpf/transit.bpf.o");

/// The programs that the attached ones hand packets to, in the order of `enum writer`.
const WRITERS: [&str; 3] = ["bertrace_in", "bertrace_out", "bertrace_fast"];
/// The flags of a map operation that may both create and replace.
const NO_FLAGS: u64 = 0;

/// The program to attach to one side of a link of this type, if there is one.
pub(crate) fn program_name(link_type: LinkType, side: Side) -> Option<&'static str> {
    match (link_type, side) {
        (LinkType::Ethernet, Side::Ingress) => Some("bertrace_arrive"),
        (LinkType::Ethernet, Side::Egress) => Some("bertrace_depart"),
        (LinkType::Bare, Side::Ingress) => Some("bertrace_arrive_bare"),
        (LinkType::Bare, Side::Egress) => Some("bertrace_depart_bare"),
        _ => None,
    }
}

/// The programs in the kernel. Each map's field has the name that the map has in `bpf/`.
pub(crate) struct Programs {
    object: aya::Ebpf,
    node: NodeSettings,
    settings: Array<MapData, layouts::SettingsBytes>,
    allowed: LpmTrie<MapData, layouts::PrefixBytes, u8>,
    /// What is in `allowed`.
    allowed_prefixes: HashSet<IpNet>,
    export_maps: Arc<Mutex<ExportMaps>>,
    interfaces: HashMap<MapData, u32, layouts::InterfaceBytes>,
    low_interfaces: Array<MapData, layouts::InterfaceBytes>,
    pages: HashMap<MapData, u32, layouts::PageSetBytes>,
    /// What is in `pages`.
    stored_pages: BTreeMap<IfIndex, PageSet>,
    port_slots: PortSlots,
    packet_counts: PerCpuArray<MapData, u64>,
    /// The kernel empties this map when it is closed.
    writers: ProgramArray<MapData>,
    /// A change takes effect with the next [`Programs::set_interface`].
    pub may_decrypt: bool,
}

impl Programs {
    /// Loads every program, so that nothing later needs the right to.
    pub fn load(config: &EngineConfig) -> Result<Self, Error> {
        if cfg!(target_endian = "big") {
            return Err(Error::Ebpf(
                "is built for little-endian machines only; use --engine userspace".into(),
            ));
        }
        // If this fails, so does the loading, which says why.
        let has_ipsec = is_helper_supported(
            ProgramType::SchedClassifier,
            BpfHelper::BPF_FUNC_skb_get_xfrm_state,
        );
        let has_ipsec = u32::from(has_ipsec.unwrap_or(false));
        let mut object = EbpfLoader::new()
            .btf(None)
            .override_global("HAS_IPSEC", &has_ipsec, true)
            .map_max_entries("ESTABLISHED", LOSS_TABLE_CAPACITY.get() as u32)
            .map_max_entries("NEW_FLOWS", LOSS_TABLE_CAPACITY.get() as u32)
            .map_max_entries("ALTMARK_FLOWS", MAX_ALTMARK_FLOWS as u32)
            .map_max_entries("DEX_EVENTS", RING_LEN)
            // During a reload this map holds the old list and the new one.
            .map_max_entries("ALLOWED", 2 * MAX_PREFIXES as u32)
            .load(OBJECT)
            .map_err(|cause| errors::not_loaded(&cause))?;
        let export_maps = ExportMaps {
            dex_events: take_map(&mut object, "DEX_EVENTS")?,
            altmark_flows: take_map(&mut object, "ALTMARK_FLOWS")?,
            missed: take_map(&mut object, "MISSED")?,
        };
        let mut programs = Self {
            node: config.node,
            // `SETTINGS` is the only variable in this section.
            settings: take_map(&mut object, ".data")?,
            allowed: take_map(&mut object, "ALLOWED")?,
            allowed_prefixes: HashSet::new(),
            export_maps: Arc::new(Mutex::new(export_maps)),
            interfaces: take_map(&mut object, "INTERFACES")?,
            low_interfaces: take_map(&mut object, "LOW_INTERFACES")?,
            pages: take_map(&mut object, "PAGES")?,
            stored_pages: BTreeMap::new(),
            port_slots: PortSlots::new(take_map(&mut object, "PORTS")?),
            packet_counts: take_map(&mut object, "PACKET_COUNTS")?,
            writers: take_map(&mut object, "WRITERS")?,
            may_decrypt: true,
            object,
        };
        for (slot, name) in (0..).zip(WRITERS) {
            let writer =
                programs.classifier(name)?.fd().map_err(|cause| errors::not_loaded(&cause))?;
            let writer = writer.try_clone().map_err(|cause| errors::not_loaded(&cause))?;
            programs
                .writers
                .set(slot, &writer, NO_FLAGS)
                .map_err(|cause| errors::not_loaded(&cause))?;
        }
        for link_type in [LinkType::Ethernet, LinkType::Bare] {
            for side in Side::BOTH {
                if let Some(name) = program_name(link_type, side) {
                    programs.classifier(name)?;
                }
            }
        }
        programs.reconfigure(config)?;
        Ok(programs)
    }

    /// A new node ID takes effect with the next [`Programs::set_interface`].
    pub fn reconfigure(&mut self, config: &EngineConfig) -> Result<(), Error> {
        let failed = |cause| errors::failed("cannot store its settings", &cause);
        let EngineConfig { node, allow, exports } = config;
        let code_points = node.code_points;
        let settings = layouts::Settings {
            exports: (*exports).into(),
            has_allow_list: (!allow.prefixes.is_empty()).into(),
            mark_period_ms: code_points.mark_period.as_millis() as u32,
            namespace: node.namespace.into(),
            stamp_port: node.port.into(),
            ber_bit: code_points.ber_bit.into(),
            records_enterprise: code_points.records_enterprise,
            tlv_roles: tlv_roles(&code_points),
        };
        // New prefixes are added first and old ones are removed last, so that a source which both
        // lists allow is never refused.
        let wanted: HashSet<_> = allow.prefixes.iter().map(IpNet::trunc).collect();
        for prefix in &wanted - &self.allowed_prefixes {
            self.allowed.insert(&prefix_key(prefix), 1, NO_FLAGS).map_err(failed)?;
            self.allowed_prefixes.insert(prefix);
        }
        let settings: layouts::SettingsBytes = bytemuck::cast(settings);
        self.settings.set(0, settings, NO_FLAGS).map_err(failed)?;
        for prefix in &self.allowed_prefixes - &wanted {
            self.allowed.remove(&prefix_key(prefix)).map_err(failed)?;
            self.allowed_prefixes.remove(&prefix);
        }
        self.node = *node;
        Ok(())
    }

    /// The program of this name, which is loaded when it is first asked for.
    pub fn classifier(&mut self, name: &str) -> Result<&mut SchedClassifier, Error> {
        let program = self.object.program_mut(name).and_then(|program| program.try_into().ok());
        let classifier: &mut SchedClassifier =
            program.ok_or_else(|| errors::missing_from_object(name))?;
        if classifier.fd().is_err() {
            classifier.load().map_err(|cause| errors::program_not_loaded(&cause))?;
        }
        Ok(classifier)
    }

    /// Stores an interface with its reading.
    pub fn set_interface(
        &mut self,
        entry: &InterfaceEntry,
        clock: KernelClock,
    ) -> Result<(), Error> {
        let failed = |cause| errors::failed("cannot store its readings", &cause);
        let state = &entry.state;
        let node_ids = NodeIds::new(&self.node, state);
        let [rx_utilisation, tx_utilisation] = state.utilisation;
        let is_bare = entry.link.link_type == LinkType::Bare;
        let value: layouts::InterfaceBytes = bytemuck::cast(layouts::Interface {
            expires: clock.expires,
            // An offset of 0 marks an unused element of `low_interfaces`.
            clock_offset: clock.offset.max(1),
            flags: flags_of(entry, self.may_decrypt),
            node_id: node_ids.short.unwrap_or(UNKNOWN_NODE_ID).0,
            id: state.ids.interface.unwrap_or(u16::MAX).into(),
            ioam_ber: state.ioam_ber,
            errors: state.errors,
            rx_utilisation,
            tx_utilisation,
            link_header_len: if is_bare { 0 } else { Ethernet2Header::LEN as u32 },
            kernel_fills: state.kernel_fills.into(),
            wide_node_id: node_ids.wide.unwrap_or(UNKNOWN_WIDE_NODE_ID),
            wide_id: state.ids.wide_interface.unwrap_or(u32::MAX),
            mtu: state.mtu,
            mac: entry.link.mac.unwrap_or_default(),
            pages_are_stale: state.pages_are_stale.into(),
            slot: self.port_slots.assign(entry).map_err(failed)?,
            port: entry.port().0,
            routing_device: entry.routing_device().0,
            padding: 0,
        });
        let index = entry.index();
        // The pages go first, so that old ones never count as fresh.
        self.set_pages(index, &state.pages).map_err(failed)?;
        if index.0 < self.low_interfaces.len() {
            self.low_interfaces.set(index.0, value, NO_FLAGS).map_err(failed)?;
        } else {
            self.interfaces.insert(index.0, value, NO_FLAGS).map_err(failed)?;
        }
        Ok(())
    }

    /// Replaces an interface's pages, if they have changed.
    fn set_pages(&mut self, index: IfIndex, pages: &PageSet) -> Result<(), MapError> {
        if self.stored_pages.get(&index) != Some(pages) {
            let slots = pages.slots().map(|page| page.0);
            let value: layouts::PageSetBytes = bytemuck::cast(layouts::PageSet { slots });
            self.pages.insert(index.0, value, NO_FLAGS)?;
            self.stored_pages.insert(index, *pages);
        }
        Ok(())
    }

    pub fn remove_interface(&mut self, index: IfIndex) {
        let unused: layouts::InterfaceBytes = bytemuck::cast(layouts::Interface::zeroed());
        // The interface is in one of the two maps, or was never stored.
        let _ = self.low_interfaces.set(index.0, unused, NO_FLAGS);
        let _ = self.interfaces.remove(&index.0);
        let _ = self.pages.remove(&index.0);
        self.stored_pages.remove(&index);
        let _ = self.port_slots.release(index);
    }

    pub fn export_source(&self) -> SharedExportSource {
        Arc::<Mutex<ExportMaps>>::clone(&self.export_maps)
    }

    pub fn packet_counts(&self) -> Result<PacketCounts, Error> {
        let mut counts = PacketCounts::default();
        for &outcome in OUTCOMES {
            let by_cpu = self
                .packet_counts
                .get(&(outcome as u32), NO_FLAGS)
                .map_err(|cause| errors::failed("cannot read its counts", &cause))?;
            counts.add_packets(outcome, by_cpu.iter().sum());
        }
        Ok(counts)
    }
}

/// What each type of STAMP TLV means to the programs.
fn tlv_roles(types: &CodePoints) -> [u8; TLV_TYPES] {
    let others = [
        (tlv::RESERVED, tlv_role::END_OF_TLVS),
        (tlv::HMAC, tlv_role::HMAC),
        (tlv::EXTRA_PADDING, tlv_role::EXTRA_PADDING),
        (types.ber_count, tlv_role::BER_COUNT),
        (types.ber_combined, tlv_role::BER_COMBINED),
        (types.ber_pattern, tlv_role::BER_PATTERN),
        (types.check, tlv_role::PAYLOAD_CHECK),
        (port_records::TLV_TYPE, tlv_role::PORT_RECORDS),
    ];
    let lists = types.lists.into_iter().zip(tlv_role::FIRST_HBH_TLV..);
    let mut roles = [tlv_role::IGNORED; TLV_TYPES];
    for (tlv_type, role) in others.into_iter().chain(lists) {
        roles[usize::from(tlv_type)] = role;
    }
    roles
}

fn flags_of(InterfaceEntry { place, state, .. }: &InterfaceEntry, may_decrypt: bool) -> u32 {
    let flags = [
        (interface_flag::IS_SELECTED, place.is_selected),
        (interface_flag::IS_WATCHED, place.is_watched),
        (interface_flag::IS_BOTTOM, place.lower.is_empty()),
        (interface_flag::HANDS_FRAMES_UP, place.hands_frames_up()),
        (interface_flag::IS_BRIDGE_PORT, place.master == Some(Layer::Bridge)),
        (interface_flag::IS_TUNNEL, state.is_tunnel),
        (interface_flag::MAY_DECRYPT, may_decrypt),
    ];
    flags.into_iter().filter(|&(_, is_set)| is_set).map(|(flag, _)| flag).sum()
}

fn take_map<T: TryFrom<Map, Error = MapError>>(
    object: &mut aya::Ebpf,
    name: &str,
) -> Result<T, Error> {
    let map = object.take_map(name).ok_or_else(|| errors::missing_from_object(name))?;
    map.try_into().map_err(|cause| errors::not_loaded(&cause))
}

fn prefix_key(prefix: IpNet) -> Key<layouts::PrefixBytes> {
    let mut key = layouts::Prefix::zeroed();
    match prefix.network() {
        IpAddr::V4(network) => key.address[..4].copy_from_slice(&network.octets()),
        IpAddr::V6(network) => {
            key.is_ipv6 = 1;
            key.address = network.octets();
        }
    }
    // The prefix length also covers `is_ipv6`.
    Key::new(u32::BITS + u32::from(prefix.prefix_len()), bytemuck::cast(key))
}
