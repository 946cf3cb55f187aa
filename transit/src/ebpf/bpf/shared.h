/* What the programs share with the daemon. The Rust side is ../program.rs, and the differential
 * test holds the two together. */
#pragma once

#include <linux/bpf.h>
#include <linux/types.h>
#include <stdbool.h>

#include <bpf/bpf_endian.h>
#include <bpf/bpf_helpers.h>

/* As in ../../outcome.rs. */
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
	OUTCOMES,
	/* Not counted: the packet has no such part, or a search found it. */
	NOTHING = OUTCOMES,
	FOUND,
};

enum list { DELAY, LOSS, BANDWIDTH, ERRORS, IDENTITY, LISTS };
enum side { INGRESS, EGRESS };

#define ALL_ONES 0xffffffffu
#define NANOS 1000000000ull

struct settings {
	__u32 exports;
	__u32 has_allow_list;
	__u32 mark_period_ms;
	__u32 namespace;
	__u32 port;
	__u32 ber_bit;
	__u32 list_types[LISTS];
	__u32 pattern_type;
	__u32 count_type;
	__u32 check_type;
};

/* The daemon rewrites them while packets pass, so that a reload needs no right to load programs.
 * Each word makes sense by itself. */
struct settings SETTINGS SEC(".data") = {};

struct port {
	__u64 expires;      /* of the readings, on the monotonic clock */
	__u64 clock_offset; /* from the monotonic clock to the time of day */
	__u64 wide_node_id;
	__u32 named;
	__u32 mtu;
	__u32 ioam_ber;
	__u32 errors[4];
	__u32 utilisation[2];
	__u32 node_id;
	__u32 id;
	__u32 wide_id;
	__u32 kernel_fills;
	__u32 link_header_len;
};

struct flow {
	__u8 addresses[32];
	__u16 ports[2];
	__u16 ssid;
	__u16 is_ipv6;
};

struct flow_counts {
	__u64 packets[2];
};

/* By interface index. An update swaps the whole value, so no program sees half of one. */
struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 16384);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, struct port);
} PORTS SEC(".maps");

static __always_inline const struct port *port_of(__u32 index)
{
	return bpf_map_lookup_elem(&PORTS, &index);
}

/* What the usual trace needs of a port, for the interfaces with a low index. The kernel inlines a
 * look-up in an array, which makes it several times cheaper than one in PORTS. An update is not
 * atomic, so each word makes sense by itself. */
#define EXPIRY_SHIFT 28
#define KNOWN 0x10000
struct brief_port {
	__u32 expires; /* shifted right; 0 if it is not named */
	__u32 ioam_ber;
	__u32 node_id;
	__u32 id; /* with KNOWN */
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 4096);
	__type(key, __u32);
	__type(value, struct brief_port);
} BRIEF_PORTS SEC(".maps");

/* A bond's members have a slot each, from 1, which travels with a packet. These lead from the
 * interface index to the slot, and back. */
#define SLOTS 64
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, 4096);
	__type(key, __u32);
	__type(value, __u32);
} MEMBER_SLOTS SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, SLOTS);
	__type(key, __u32);
	__type(value, __u32);
} MEMBERS SEC(".maps");

/* As in ../../flows.rs. The loader sets the sizes. */
#define PACKETS_TO_SETTLE 4
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1);
	__type(key, struct flow);
	__type(value, struct flow_counts);
} FLOWS SEC(".maps"), NEWCOMERS SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, OUTCOMES);
	__type(key, __u32);
	__type(value, __u64);
} TALLY SEC(".maps");
