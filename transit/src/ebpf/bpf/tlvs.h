/* The Hop-by-Hop STAMP TLVs. */
#pragma once

#include "edge.h"
#include "padding.h"

#define MAX_TLVS 32
#define TLV_RESERVED 0
#define TLV_EXTRA_PADDING 1
#define TLV_HMAC 8
#define IDENTITY_WRITTEN 0x01000000
#define ANOMALOUS 0x80000000
#define KIND_PADDING_ERRORS 0x50000000
#define NTP_TO_UNIX 2208988800ull

/* Where the lists of one direction stand. */
struct lists {
	__u32 start; /* of the TLVs */
	__u32 end;
	__u32 is_reply;
	__u32 sealed;
	__u32 seen[LISTS];
	__u32 value_end[LISTS]; /* 0 if the list is not there */
	__u32 value_len[LISTS];
	__u32 check; /* where the payload check stands, or 0 */
	struct padding padding;
};

static __always_inline __u32 entry_len(enum list list)
{
	return list == ERRORS ? 4 : list == BANDWIDTH || list == IDENTITY ? 8 : 16;
}

/* Takes the TLV at `lists->start`, and moves on. FOUND means that more may follow. */
__noinline int next_tlv(struct __sk_buff *skb, struct lists *lists)
{
	__u8 header[4];

	if (!lists || lists->start + sizeof(header) > lists->end ||
	    bpf_skb_load_bytes(skb, lists->start, header, sizeof(header)))
		return TLVS_MALFORMED;
	__u32 len = be16_at(header + 2);
	lists->start += sizeof(header) + len;
	if (lists->start > lists->end)
		return TLVS_MALFORMED;
	if (header[1] == TLV_RESERVED)
		return NOTHING;
	lists->sealed |= header[1] == TLV_HMAC;
	lists->padding.has_count |= header[1] == SETTINGS.count_type;

	struct span value = { .at = lists->start - len, .len = len };
	if (header[1] == TLV_EXTRA_PADDING) {
		lists->padding.value = value;
		lists->padding.values++;
	} else if (header[1] == SETTINGS.pattern_type) {
		lists->padding.pattern = value;
		lists->padding.patterns++;
	} else if (header[1] == SETTINGS.check_type && !lists->check && len >= 2 && value.at % 2 == 0) {
		/* Every header in front of the payload has an even length. */
		lists->check = value.at;
	}
#pragma unroll
	for (int list = 0; list < LISTS; list++) {
		if (header[1] != SETTINGS.list_types[list] || lists->seen[list]++ != lists->is_reply)
			continue;
		if (len % entry_len(list))
			return TLVS_MALFORMED;
		lists->value_end[list] = lists->start;
		lists->value_len[list] = len;
	}
	return FOUND;
}

__noinline int find_lists(struct __sk_buff *skb, struct lists *lists)
{
	if (!lists)
		return NOTHING;
	for (int count = 0; lists->start < lists->end; count++) {
		int result = count < MAX_TLVS ? next_tlv(skb, lists) : TLVS_MALFORMED;

		if (result == NOTHING)
			break;
		if (result != FOUND)
			return TLVS_MALFORMED;
	}
	if (!(lists->value_end[DELAY] | lists->value_end[LOSS] | lists->value_end[BANDWIDTH] | lists->value_end[ERRORS] |
	      lists->value_end[IDENTITY]))
		return NOTHING;
	return lists->sealed ? TLVS_SEALED : FOUND;
}

/* The offset of a hop's entry, or 0. */
static __always_inline __u32 slot(const struct lists *lists, enum list list, __u32 hop)
{
	__u32 back = hop * entry_len(list);

	return hop && back <= lists->value_len[list] ? lists->value_end[list] - back : 0;
}

/* The edits to one UDP payload. */
struct edits {
	__u32 udp;
	__u32 checksum_change;
	__u32 done;
	__u32 failed;
};

/* Writes the first 4 or all 8 octets of `value`, as it lies in memory. */
__noinline int put(struct __sk_buff *skb, struct edits *edits, __u32 at, __u64 value, __u32 len)
{
	union {
		__u64 whole;
		__u32 words[2];
	} new = { value }, old = { value };

	if (!edits || (len != 4 && len != 8))
		return 0;
	if (bpf_skb_load_bytes(skb, at, &old, len) || bpf_skb_store_bytes(skb, at, &new, len, 0)) {
		edits->failed = true;
		return 0;
	}
	__u64 sum = (__u64)~old.words[0] + ~old.words[1] + new.words[0] + new.words[1];
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	/* TLVs are not aligned. At an odd offset every octet falls into the other half of a word. */
	edits->checksum_change += (at - edits->udp) & 1 ? __builtin_bswap16(sum) : sum;
	edits->done = true;
	return 0;
}

/* Lets the payload check at `at` take up a change, which leaves the UDP checksum right as it is.
 * Returns whether there was one. */
__noinline int adjust_check(struct __sk_buff *skb, __u32 at, __u32 change)
{
	__u16 check;

	if (!at || bpf_skb_load_bytes(skb, at, &check, sizeof(check)) || !check)
		return false;
	__u32 sum = (__u16)~check + change;
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	check = sum == 0xffff ? sum : ~sum;
	return !bpf_skb_store_bytes(skb, at, &check, sizeof(check), 0);
}

/* Counts this packet of its test, and returns the count with it; 0 if the table failed.
 * It is a function of its own because a chain of calls may have only 512 octets of stack. */
__noinline __u64 count_packet(struct __sk_buff *skb, const struct pass *pass, __u32 source, __u32 destination, __u32 ssid)
{
	if (!pass)
		return 0;
	struct flow flow = { .ports = { source, destination }, .ssid = ssid, .is_ipv6 = pass->is_ipv6 };

	if (pass->is_ipv6 ? bpf_skb_load_bytes(skb, pass->ip + 8, flow.addresses, 32) :
			    bpf_skb_load_bytes(skb, pass->ip + 12, flow.addresses, 8))
		return 0;
	struct flow_counts *counts = bpf_map_lookup_elem(&FLOWS, &flow);
	if (counts)
		return __sync_fetch_and_add(&counts->packets[pass->side & 1], 1) + 1;

	if (!(counts = bpf_map_lookup_elem(&NEWCOMERS, &flow))) {
		struct flow_counts none = {};

		bpf_map_update_elem(&NEWCOMERS, &flow, &none, BPF_NOEXIST);
		if (!(counts = bpf_map_lookup_elem(&NEWCOMERS, &flow)))
			return 0;
	}
	__u64 count = __sync_fetch_and_add(&counts->packets[pass->side & 1], 1) + 1;
	if (count >= PACKETS_TO_SETTLE && !bpf_map_update_elem(&FLOWS, &flow, counts, BPF_NOEXIST))
		bpf_map_delete_elem(&NEWCOMERS, &flow);
	return count;
}

static __always_inline __u64 ntp_timestamp(__u64 nanos)
{
	return (nanos / NANOS + NTP_TO_UNIX) << 32 | (nanos % NANOS << 32) / NANOS;
}

__noinline int edit_tlvs(struct __sk_buff *skb, struct pass *pass)
{
	__u16 udp[UDP_LEN / 2];
	__u32 base[STAMP_BASE_LEN / 4];

	if (!pass || !pass->udp || bpf_skb_load_bytes(skb, pass->udp, udp, sizeof(udp)))
		return NOTHING;
	bool from_port = bpf_ntohs(udp[0]) == SETTINGS.port, to_port = bpf_ntohs(udp[1]) == SETTINGS.port;
	__u32 len = bpf_ntohs(udp[2]);
	if (!from_port && !to_port)
		return NOTHING;
	if (pass->is_fragment || skb->gso_size)
		return TLVS_NOT_WHOLE;
	if (pass->end > skb->len || pass->udp + len > pass->end || len < UDP_LEN)
		return HEADER_MALFORMED;
	if (len <= UDP_LEN + STAMP_BASE_LEN || bpf_skb_load_bytes(skb, pass->udp + UDP_LEN, base, sizeof(base)))
		return NOTHING;

	/* Only a reflector fills octets 16 to 43. */
	bool reflected = base[4] | base[5] | base[6] | base[7] | base[8] | base[9] | base[10];
	struct lists lists = {
		.start = pass->udp + UDP_LEN + STAMP_BASE_LEN,
		.end = pass->udp + len,
		.is_reply = from_port && (!to_port || reflected),
	};
	int result = find_lists(skb, &lists);
	if (result != FOUND)
		return result;
	if (!is_allowed(skb, pass, SOURCE_END) || (lists.is_reply && !is_allowed(skb, pass, DESTINATION_END)))
		return TLVS_NOT_ALLOWED;

	/* On the egress side the TTL has been lowered. */
	__u32 hop = 256 - pass->ttl - pass->side, half = 8 * pass->side, at;
	struct edits edits = { .udp = pass->udp };
	if ((at = slot(&lists, DELAY, hop)))
		put(skb, &edits, at + half, bpf_cpu_to_be64(ntp_timestamp(time_of_day(pass))), 8);
	if (lists.value_end[LOSS]) {
		__u64 count = count_packet(skb, pass, udp[0], udp[1], bpf_ntohl(base[3]));

		if ((at = slot(&lists, LOSS, hop)))
			put(skb, &edits, at + half, bpf_cpu_to_be64(count), 8);
	}
	if (pass->side == EGRESS) {
		__u64 errors = pass->errors[bpf_ntohl(base[0]) % 4];

		if ((at = slot(&lists, BANDWIDTH, hop)))
			put(skb, &edits, at, bpf_cpu_to_be64((__u64)pass->utilisation[0] << 32 | pass->utilisation[1]), 8);
		if ((at = slot(&lists, IDENTITY, hop))) {
			__u64 node = IDENTITY_WRITTEN | pass->node_id;

			put(skb, &edits, at, bpf_cpu_to_be64(node << 32 | pass->ids), 8);
		}
		if ((at = slot(&lists, ERRORS, hop))) {
			__u32 wrong_bits = padding_errors(skb, &lists.padding);

			if (wrong_bits)
				errors = (errors & ANOMALOUS) | KIND_PADDING_ERRORS | wrong_bits;
			put(skb, &edits, at, bpf_cpu_to_be64(errors << 32), 4);
		}
	}
	/* The stores made all before them writable, so this cannot fail. The helper keeps a zero
	 * checksum zero, and leaves alone one that the card has yet to finish. */
	if (edits.done && !adjust_check(skb, lists.check, edits.checksum_change))
		bpf_l4_csum_replace(skb, pass->udp + 6, 0, edits.checksum_change, BPF_F_MARK_MANGLED_0);
	return edits.failed ? EDIT_FAILED : edits.done ? TLVS_FILLED : TLVS_NO_ROOM;
}
