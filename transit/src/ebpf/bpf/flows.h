/* The packet counts behind the Loss TLV, as in ../../flows.rs. */
#pragma once

#include "packet.h"

#define PACKETS_TO_SETTLE 4
#define SEATS 4096
/* A test that has been silent for this long gives up its seat to another. */
#define LONGEST_ABSENCE (60 * NANOS)

/* Both addresses; then the ports, the SSID and the IP version. */
struct flow {
	__u64 words[5];
};

struct flow_counts {
	__u64 packets[2];
};

/* The loader sets the sizes. */
struct {
	__uint(type, BPF_MAP_TYPE_LRU_HASH);
	__uint(max_entries, 1);
	__type(key, struct flow);
	__type(value, struct flow_counts);
} FLOWS SEC(".maps"), NEWCOMERS SEC(".maps");

/* A settled test moves to the one seat that its hash gives it, if that is free. It is then found
 * without a call. */
struct seat {
	struct flow flow;
	struct flow_counts counts;
	__u64 last_used;
};

struct {
	__uint(type, BPF_MAP_TYPE_ARRAY);
	__uint(max_entries, SEATS);
	__type(key, __u32);
	__type(value, struct seat);
} SEATED SEC(".maps");

static __always_inline __u64 add_one(struct flow_counts *counts, __u32 side)
{
	return __sync_fetch_and_add(&counts->packets[masked(side, 1)], 1) + 1;
}

__noinline __u64 count_unseated(struct flow *flow, __u32 side, __u32 number)
{
	struct seat *seat = bpf_map_lookup_elem(&SEATED, &number);

	if (!flow || !seat)
		return 0;
	struct flow key = *flow;
	struct flow_counts *counts = bpf_map_lookup_elem(&FLOWS, &key), none = {};
	if (counts) {
		__u64 count = add_one(counts, side), now = coarse_time();

		if (!seat->last_used || now > seat->last_used + LONGEST_ABSENCE) {
			struct seat former = *seat;

			*seat = (struct seat){ key, *counts, now };
			bpf_map_delete_elem(&FLOWS, &key);
			if (former.last_used)
				bpf_map_update_elem(&FLOWS, &former.flow, &former.counts, BPF_ANY);
		}
		return count;
	}
	if (!(counts = bpf_map_lookup_elem(&NEWCOMERS, &key))) {
		bpf_map_update_elem(&NEWCOMERS, &key, &none, BPF_NOEXIST);
		if (!(counts = bpf_map_lookup_elem(&NEWCOMERS, &key)))
			return 0;
	}
	__u64 count = add_one(counts, side);
	if (count >= PACKETS_TO_SETTLE && !bpf_map_update_elem(&FLOWS, &key, counts, BPF_NOEXIST))
		bpf_map_delete_elem(&NEWCOMERS, &key);
	return count;
}

/* Counts this packet of its test, and returns the count with it; 0 if the table failed. The last
 * word of `flow` is set already. */
static __always_inline __u64 count_packet(struct __sk_buff *skb, const struct pass *pass, struct flow *flow)
{
	const __u8 *ip = peek(skb, pass->ip, IPV6_LEN);
	__u64 hash = 0, differs = 0;

	if (!ip)
		return 0;
	if (pass->is_ipv6) {
#pragma unroll
		for (int word = 0; word < 4; word++)
			flow->words[word] = ((const __u64 *)(ip + 8))[word];
	} else {
		flow->words[0] = *(const __u64 *)(ip + 12);
		flow->words[1] = flow->words[2] = flow->words[3] = 0;
	}
	barrier();
#pragma unroll
	for (int word = 0; word < 5; word++)
		hash = ((hash ^ hash >> 32) + flow->words[word]) * 0x9e3779b97f4a7c15;
	__u32 number = hash / (-1ull / SEATS + 1);
	struct seat *seat = bpf_map_lookup_elem(&SEATED, &number);
	if (!seat)
		return 0;
#pragma unroll
	for (int word = 0; word < 5; word++)
		differs |= seat->flow.words[word] ^ flow->words[word];
	barrier_var(differs);
	if (differs)
		return count_unseated(flow, pass->side, number);
	seat->last_used = coarse_time();
	return add_one(&seat->counts, pass->side);
}
