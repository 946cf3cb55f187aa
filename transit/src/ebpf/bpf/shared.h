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
	__u64 clock_offset; /* from the monotonic clock to the time of day; never 0 */
	__u32 named;
	__u32 node_id;
	__u32 id;
	__u32 ioam_ber;
	__u32 errors[4];
	__u32 utilisation[2];
	__u32 link_header_len;
	__u32 kernel_fills;
	__u64 wide_node_id;
	__u32 wide_id;
	__u32 mtu;
};

/* By interface index. The kernel inlines a look-up in an array, so that has the low indexes. An
 * update of it is not atomic, so each word of a port makes sense by itself. */
#define LOW_INDEXES 4096
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, LOW_INDEXES);
	__type(key, __u32);
	__type(value, struct port);
} LOW_PORTS SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 16384);
	__uint(map_flags, BPF_F_NO_PREALLOC);
	__type(key, __u32);
	__type(value, struct port);
} PORTS SEC(".maps");

static __always_inline const struct port *port_of(__u32 index)
{
	const struct port *port = bpf_map_lookup_elem(&LOW_PORTS, &index);

	if (!port)
		return bpf_map_lookup_elem(&PORTS, &index);
	return port->clock_offset ? port : NULL;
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

	if (LAST_TICK.jiffies == jiffies)
		return LAST_TICK.nanos;
	__u64 nanos = bpf_ktime_get_coarse_ns();
	LAST_TICK.nanos = nanos;
	barrier();
	LAST_TICK.jiffies = jiffies;
	return nanos;
}

/* A bond's members have a slot each, from 1, which travels with a packet. These lead from the
 * interface index to the slot, and back. */
#define SLOTS 64
struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, LOW_INDEXES);
	__type(key, __u32);
	__type(value, __u32);
} MEMBER_SLOTS SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, SLOTS);
	__type(key, __u32);
	__type(value, __u32);
} MEMBERS SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, OUTCOMES);
	__type(key, __u32);
	__type(value, __u64);
} TALLY SEC(".maps");
