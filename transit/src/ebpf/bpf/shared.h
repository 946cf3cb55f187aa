/* What the programs share with the daemon. The Rust side is ../layouts.rs, whose test compares
 * the structs' sizes and offsets. */
#pragma once

#include <linux/bpf.h>
#include <linux/types.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* These have the numbers of `Outcome` in node/src/outcome.rs. */
enum outcome {
	TRACE_FILLED,
	TRACE_OVERFLOW,
	TRACE_FOREIGN,
	TRACE_MALFORMED,
	TLVS_FILLED,
	TLVS_NO_ROOM,
	TLVS_MALFORMED,
	TLVS_SEALED,
	TLVS_NOT_WHOLE,
	HEADER_MALFORMED,
	EDIT_FAILED,
	TRACE_SHARED,
	TLVS_NOT_ALLOWED,
	QUEUE_LOST,
	OUTCOMES,
	/* The last two are not counted: the packet has no such part, or a search has found it. */
	NOTHING = OUTCOMES,
	FOUND,
};

/* The Hop-by-Hop STAMP TLVs. */
enum hbh_tlv { DELAY, LOSS, BANDWIDTH, ERRORS, IDENTITY, HBH_TLVS };
/* What a type of STAMP TLV means to a node. The Hop-by-Hop TLVs have the roles from FIRST_HBH_TLV. */
enum tlv_role {
	IGNORED,
	FIRST_HBH_TLV,
	END_OF_TLVS = FIRST_HBH_TLV + HBH_TLVS,
	HMAC,
	EXTRA_PADDING,
	BER_COUNT,
	BER_COMBINED,
	BER_PATTERN,
	PAYLOAD_CHECK,
	PORT_RECORDS,
};
enum side { INGRESS, EGRESS };
#define SIDES 2

/* A jump that is taken costs as much as several instructions, so the usual way should have none. */
#define likely(condition) __builtin_expect(!!(condition), 1)
#define unlikely(condition) __builtin_expect(!!(condition), 0)

#define ALL_ONES 0xffffffffu
#define NANOS_PER_SECOND 1000000000ull

struct settings {
	__u32 exports; /* whether DEX and AltMark packets are recorded */
	__u32 has_allow_list;
	__u32 mark_period_ms;
	__u32 namespace;
	__u32 stamp_port;
	__u32 ber_bit; /* the bit of the IOAM trace type that asks for the BER */
	__u32 records_enterprise;
	__u8 tlv_roles[256]; /* by STAMP TLV type */
};

/* The daemon rewrites the settings while packets pass, so that a reload needs no right to load programs.
 * Each word, and each role, makes sense by itself. */
struct settings SETTINGS SEC(".data") = {};

/* The loader sets this. A kernel without IPsec refuses a program that can reach its helper. */
const volatile __u32 HAS_IPSEC = 0;

/* Most of these have the meaning that they have for a `Place` in node/src/stacks.rs. */
enum interface_flag {
	IS_SELECTED = 1,
	IS_WATCHED = 2,
	IS_BOTTOM = 4, /* It lies on no other device. */
	HANDS_FRAMES_UP = 8,
	IS_BRIDGE_PORT = 16,
	IS_TUNNEL = 32,
	MAY_DECRYPT = 64, /* The host has had an IPsec security association. */
};

/* The index of what stands for the ingress interface where a tunnel has no device. */
#define TUNNEL_END 0

/* An interface with its reading, as `InterfaceState` in node/src/interface_state.rs has it. */
struct interface {
	__u64 expires;      /* when the reading becomes too old, on the monotonic clock */
	__u64 clock_offset; /* from the monotonic clock to the time of day; never 0 */
	__u32 flags;
	__u32 node_id;
	__u32 id;
	__u32 ioam_ber;
	__u32 errors[4];
	__u32 rx_utilisation;
	__u32 tx_utilisation;
	__u32 link_header_len;
	__u32 kernel_fills;
	__u64 wide_node_id;
	__u32 wide_id;
	__u32 mtu;
	__u8 mac[6];
	__u16 pages_are_stale;
	__u32 slot;           /* in PORTS, or 0 */
	__u32 port;           /* the index of the only port under it, or else its own */
	__u32 routing_device; /* the index of its VRF, or else its own */
	__u32 padding;
};

/* Two maps hold the interfaces, by index. The kernel inlines a look-up in an array, so an array has
 * the low indexes. An update of it is not atomic, so each word of an interface makes sense by itself. */
#define LOW_INDEXES 4096
#define HIGH_INDEXES 16384
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, LOW_INDEXES);
	__type(key, __u32);
	__type(value, struct interface);
} LOW_INTERFACES SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, HIGH_INDEXES);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, struct interface);
} INTERFACES SEC(".maps");

static __always_inline const struct interface *interface_of(__u32 index)
{
	const struct interface *interface = bpf_map_lookup_elem(&LOW_INTERFACES, &index);

	if (unlikely(!interface))
		return bpf_map_lookup_elem(&INTERFACES, &index);
	return likely(interface->clock_offset) ? interface : NULL;
}

struct {
	__u64 jiffies;
	__u64 nanos;
} LAST_TICK = {};

/* The monotonic clock, to a few milliseconds. The kernel inlines the reading of its tick count, so
 * this calls a helper only once a tick. */
static __always_inline __u64 coarse_time(void)
{
	__u64 jiffies = bpf_jiffies64();

	if (likely(LAST_TICK.jiffies == jiffies))
		return LAST_TICK.nanos;
	__u64 nanos = bpf_ktime_get_coarse_ns();
	LAST_TICK.nanos = nanos;
	barrier();
	LAST_TICK.jiffies = jiffies;
	return nanos;
}

/* Each port in a stack has a slot, from 1, whose number travels with a packet. This map has their indexes. */
#define PORT_SLOT_COUNT 2048
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, PORT_SLOT_COUNT);
	__type(key, __u32);
	__type(value, __u32);
} PORTS SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, OUTCOMES);
	__type(key, __u32);
	__type(value, __u64);
} PACKET_COUNTS SEC(".maps");
