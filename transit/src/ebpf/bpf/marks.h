/* Direct Export and AltMark, which a node only takes note of, as ../../export/notebook.rs does.
 * The Rust side of these maps is ../notes.rs. */
#pragma once

#include "edge.h"
#include "trace.h"

#define DEX_OPTION 0x11
#define DEX_TYPE 4
#define ALTMARK_OPTION 0x12
#define BATCH_SLOTS 4

struct sighting {
	__u64 time;
	__u8 addresses[32];
	__u8 dex[16]; /* its header, and the first two extension words */
	__be16 ports[2];
	__u32 interfaces[3];
	__u32 side;
	__u32 hop_limit;
};

struct marked_flow {
	__u8 addresses[32];
	__u32 flow_id;
	__u32 ingress;
	__u32 hop_limit;
};

struct batches {
	__be16 ports[2];
	__u32 interfaces[2];
	__u32 padding;
	struct batch {
		__u64 packets[2];
		__u64 timed[2];
		__u64 times[2];
	} slots[BATCH_SLOTS];
};

static const struct batches NO_BATCHES = {};

/* The loader sets the sizes of these two. */
struct {
	__uint(type, BPF_MAP_TYPE_RINGBUF);
	__uint(max_entries, 65536);
} SIGHTINGS SEC(".maps");

struct {
	__uint(type, BPF_MAP_TYPE_HASH);
	__uint(max_entries, 1);
	__type(key, struct marked_flow);
	__type(value, struct batches);
} MARKED_FLOWS SEC(".maps");

enum missed { SIGHTING, MARKED_PACKET };
struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 2);
	__type(key, __u32);
	__type(value, __u64);
} MISSED SEC(".maps");

static __always_inline void miss(__u32 what)
{
	__u64 *counter = bpf_map_lookup_elem(&MISSED, &what);

	if (counter)
		++*counter;
}

/* A search through a Hop-by-Hop header. Offsets count from the start of the frame. */
struct marks {
	__u32 next;
	__u32 end;
	__u32 dex; /* where its header is, or 0 */
	__u32 dex_len;
	__u32 has_altmark;
	__u32 altmark;
};

/* Takes the option at `marks->next`, and moves on. Returns whether it was well formed. */
__noinline int next_mark(struct __sk_buff *skb, struct marks *marks)
{
	__u8 option[8] = {};

	if (!marks)
		return false;
	__u32 start = marks->next, left = marks->end - start;
	if (bpf_skb_load_bytes(skb, start, option, masked((left < 8 ? left : 8) - 1, 7) + 1))
		return false;
	__u32 len = option[0] == PAD1 ? 1 : 2 + option[1];
	if (len > left)
		return false;
	marks->next += len;

	if (option[0] == ALTMARK_OPTION && len == 6 && !marks->has_altmark) {
		marks->has_altmark = true;
		marks->altmark = be16_at(option + 2) << 16 | be16_at(option + 4);
	}
	__u32 dex_len = 8 + 4 * __builtin_popcount(option[7]);
	if ((option[0] == DEX_OPTION || option[0] == IOAM_OPTION) && option[3] == DEX_TYPE && len >= 4 + dex_len &&
	    be16_at(option + 4) == SETTINGS.namespace && !marks->dex) {
		marks->dex = start + 4;
		marks->dex_len = dex_len;
	}
	return true;
}

__noinline int count_batch(struct sighting *seen, __u32 altmark)
{
	if (!seen)
		return 0;
	struct marked_flow key = { .flow_id = altmark >> 12, .ingress = seen->interfaces[0], .hop_limit = seen->hop_limit };

	__builtin_memcpy(key.addresses, seen->addresses, sizeof(key.addresses));
	struct batches *flow = bpf_map_lookup_elem(&MARKED_FLOWS, &key);
	if (!flow) {
		bpf_map_update_elem(&MARKED_FLOWS, &key, &NO_BATCHES, BPF_NOEXIST);
		flow = bpf_map_lookup_elem(&MARKED_FLOWS, &key);
	}
	if (!flow) {
		miss(MARKED_PACKET);
		return 0;
	}
	__builtin_memcpy(flow->ports, seen->ports, sizeof(flow->ports));
	if (seen->side == EGRESS) {
		flow->interfaces[0] = seen->interfaces[1];
		flow->interfaces[1] = seen->interfaces[2];
	}
	/* The nearest batch of the packet's colour. */
	__u64 period = SETTINGS.mark_period_ms * 1000000ull, latest = (seen->time + period / 2) / period;
	struct batch *batch = &flow->slots[masked(latest - ((latest ^ altmark >> 11) & 1), BATCH_SLOTS - 1)];
	__u64 side = masked(seen->side, 1);
	__sync_fetch_and_add(&batch->packets[side], 1);
	if (altmark & 0x400) {
		__sync_fetch_and_add(&batch->timed[side], 1);
		batch->times[side] = seen->time;
	}
	return 0;
}

__noinline int note_marks(struct __sk_buff *skb, struct pass *pass)
{
	if (!pass || !pass->hop_by_hop_len)
		return 0;
	struct marks marks = { .next = pass->ip + IPV6_LEN + 2, .end = pass->ip + IPV6_LEN + pass->hop_by_hop_len };

	for (int count = 0; count < MAX_OPTIONS && marks.next < marks.end; count++) {
		if (!next_mark(skb, &marks))
			break;
	}
	if ((!marks.dex && !marks.has_altmark) || !is_allowed(skb, pass, SOURCE_END))
		return 0;
	bool departs = pass->side == EGRESS;
	__u32 ingress = skb->ingress_ifindex;
	/* Or the compiler would choose between two pointers, which the verifier forbids. */
	asm volatile("" : "+r"(ingress));
	struct sighting seen = {
		.time = time_of_day(pass),
		.interfaces = { ingress, departs ? pass->ingress : ingress, departs ? skb->ifindex : 0 },
		.side = pass->side,
		.hop_limit = departs || !pass->ttl ? pass->ttl : pass->ttl - 1,
	};
	bpf_skb_load_bytes(skb, pass->ip + 8, seen.addresses, sizeof(seen.addresses));
	if (pass->udp)
		bpf_skb_load_bytes(skb, pass->udp, seen.ports, sizeof(seen.ports));
	if (marks.has_altmark)
		count_batch(&seen, marks.altmark);
	if (marks.dex) {
		bpf_skb_load_bytes(skb, marks.dex, seen.dex, masked((marks.dex_len < 16 ? marks.dex_len : 16) - 1, 15) + 1);
		/* The daemon comes by itself, so that a packet never has to wake it. */
		if (bpf_ringbuf_output(&SIGHTINGS, &seen, sizeof(seen), BPF_RB_NO_WAKEUP))
			miss(SIGHTING);
	}
	return 0;
}
