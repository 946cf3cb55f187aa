/* The Hop-by-Hop STAMP TLVs.
 *
 * With the usual defences against speculation, a call costs more than most of these steps. So they
 * are inlined, and use the packet directly. Their state is in a map, whose contents the verifier does
 * not follow; with a barrier() between two steps, it checks each step once and not for each path. */
#pragma once

#include "edge.h"
#include "flows.h"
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

/* The edits to one UDP payload. */
struct edits {
	__u64 checksum_change; /* not folded; 0 while there are none */
	__u32 hop;
	__u32 turn; /* of the readings */
};

struct probe {
	struct lists lists;
	struct edits edits;
	struct flow flow;
};

static __always_inline __u32 entry_len(enum list list)
{
	return list == ERRORS ? 4 : list == BANDWIDTH || list == IDENTITY ? 8 : 16;
}

/* Takes the TLV at `lists->start`, and moves on. FOUND means that more may follow. */
static __always_inline int next_tlv(struct __sk_buff *skb, struct lists *lists)
{
	const __u8 *header = peek(skb, lists->start, 4);

	if (!header || lists->start + 4 > lists->end)
		return TLVS_MALFORMED;
	__u32 type = header[1], len = be16_at(header + 2);
	struct span value = { .at = lists->start + 4, .len = len };
	lists->start = value.at + len;
	if (lists->start > lists->end)
		return TLVS_MALFORMED;
#pragma unroll
	for (int list = 0; list < LISTS; list++) {
		if (type != SETTINGS.list_types[list])
			continue;
		if (lists->seen[list]++ != lists->is_reply)
			return FOUND;
		lists->value_end[list] = lists->start;
		lists->value_len[list] = len;
		return len % entry_len(list) ? TLVS_MALFORMED : FOUND;
	}
	if (type == TLV_RESERVED) {
		return NOTHING;
	} else if (type == TLV_HMAC) {
		lists->sealed = true;
	} else if (type == TLV_EXTRA_PADDING) {
		lists->padding.value = value;
		lists->padding.values++;
	} else if (type == SETTINGS.count_type) {
		lists->padding.has_count = true;
	} else if (type == SETTINGS.pattern_type) {
		lists->padding.pattern = value;
		lists->padding.patterns++;
	} else if (type == SETTINGS.check_type && !lists->check && len >= 2 && value.at % 2 == 0) {
		/* Every header in front of the payload has an even length. */
		lists->check = value.at;
	}
	return FOUND;
}

static __always_inline int find_lists(struct __sk_buff *skb, struct lists *lists)
{
#pragma nounroll
	for (int count = 0;; count++) {
		barrier();
		if (lists->start >= lists->end)
			break;
		int result = count < MAX_TLVS ? next_tlv(skb, lists) : TLVS_MALFORMED;

		if (result == NOTHING)
			break;
		if (result != FOUND)
			return TLVS_MALFORMED;
	}
	barrier();
	if (!(lists->value_end[DELAY] | lists->value_end[LOSS] | lists->value_end[BANDWIDTH] | lists->value_end[ERRORS] |
	      lists->value_end[IDENTITY]))
		return NOTHING;
	return lists->sealed ? TLVS_SEALED : FOUND;
}

static __always_inline bool has_slot(const struct probe *probe, enum list list)
{
	barrier();
	return probe->edits.hop && probe->edits.hop * entry_len(list) <= probe->lists.value_len[list];
}

/* Writes `value` at `offset` in this hop's entry: all of it, or for the errors its low half. */
static __always_inline void put(struct __sk_buff *skb, struct probe *probe, enum list list, __u32 offset, __u64 value)
{
	__u32 at = probe->lists.value_end[list] - probe->edits.hop * entry_len(list) + offset;
	__u32 *words = (__u32 *)peek(skb, at, list == ERRORS ? 4 : 8);
	__u32 high = bpf_htonl(value >> 32), low = bpf_htonl(value);
	__u64 sum = 0xffff;

	if (!words)
		return;
	if (list != ERRORS) {
		sum += (__u64)~words[0] + high;
		*words++ = high;
	}
	sum += (__u64)~words[0] + low;
	*words = low;
	/* TLVs are not aligned. At an odd offset every octet falls into the other half of a word. */
	probe->edits.checksum_change += sum << 8 * (at & 1);
}

static __always_inline __u32 fold(__u64 sum)
{
	sum = (sum & ALL_ONES) + (sum >> 32);
#pragma unroll
	for (int round = 0; round < 3; round++)
		sum = (sum & 0xffff) + (sum >> 16);
	return sum;
}

/* A payload check takes up the change, which leaves the UDP checksum right as it is. */
static __always_inline void mend_checksum(struct __sk_buff *skb, const struct pass *pass, const struct probe *probe)
{
	__u32 change = fold(probe->edits.checksum_change);
	__u16 *check = probe->lists.check ? (__u16 *)peek(skb, probe->lists.check, 2) : NULL;

	if (check && *check) {
		__u32 sum = fold((__u16) ~*check + change);

		*check = sum == 0xffff ? sum : ~sum;
	} else if ((check = (__u16 *)peek(skb, pass->udp + 6, 2)) && *check) {
		/* The helper leaves alone a checksum that the card has yet to finish. */
		bpf_l4_csum_replace(skb, pass->udp + 6, 0, change, BPF_F_MARK_MANGLED_0);
	}
}

static __always_inline __u64 ntp_timestamp(__u64 nanos)
{
	return (nanos / NANOS + NTP_TO_UNIX) << 32 | (nanos % NANOS << 32) / NANOS;
}

/* Finds the lists of a probe, and makes all of it linear. */
static __always_inline int find_probe(struct __sk_buff *skb, const struct pass *pass, struct probe *probe)
{
	const __u8 *udp = pass->udp ? reach(skb, pass->udp, UDP_LEN) : NULL;

	if (!udp || !has_stamp_port(udp))
		return NOTHING;
	__u32 len = be16_at(udp + 4);
	if (pass->is_fragment || skb->gso_size)
		return TLVS_NOT_WHOLE;
	if (pass->end > skb->len || pass->udp + len > pass->end || len < UDP_LEN)
		return HEADER_MALFORMED;
	if (len <= UDP_LEN + STAMP_BASE_LEN)
		return NOTHING;
	probe->lists = (struct lists){ .start = pass->udp + UDP_LEN + STAMP_BASE_LEN, .end = pass->udp + len };
	barrier();
	if (!reach(skb, probe->lists.end - 1, 1) || !(udp = peek(skb, pass->udp, UDP_LEN + STAMP_BASE_LEN)))
		return EDIT_FAILED;

	const __u32 *base = (const __u32 *)(udp + UDP_LEN);
	/* Only a reflector fills octets 16 to 43. */
	bool reflected = base[4] | base[5] | base[6] | base[7] | base[8] | base[9] | base[10];
	probe->lists.is_reply = be16_at(udp) == SETTINGS.port && (be16_at(udp + 2) != SETTINGS.port || reflected);
	probe->flow.words[4] = (__u64)*(const __u32 *)udp << 32 | be16_at(udp + UDP_LEN + 14) << 16 | pass->is_ipv6;
	/* On the egress side the TTL has been lowered. */
	probe->edits = (struct edits){ .hop = 256 - pass->ttl - pass->side, .turn = udp[UDP_LEN + 3] };
	return find_lists(skb, &probe->lists);
}

static __always_inline int edit_tlvs(struct __sk_buff *skb, struct pass *pass, struct probe *probe, enum side side)
{
	int result = find_probe(skb, pass, probe);

	if (result != FOUND)
		return result;
	if (!is_allowed(skb, pass, SOURCE_END) || (probe->lists.is_reply && !is_allowed(skb, pass, DESTINATION_END)))
		return TLVS_NOT_ALLOWED;

	if (has_slot(probe, DELAY))
		put(skb, probe, DELAY, 8 * side, ntp_timestamp(time_of_day(pass)));
	if (probe->lists.value_end[LOSS]) {
		__u64 count = count_packet(skb, pass, &probe->flow);

		if (has_slot(probe, LOSS))
			put(skb, probe, LOSS, 8 * side, count);
	}
	if (side == EGRESS && has_slot(probe, BANDWIDTH))
		put(skb, probe, BANDWIDTH, 0, (__u64)pass->utilisation[0] << 32 | pass->utilisation[1]);
	if (side == EGRESS && has_slot(probe, IDENTITY))
		put(skb, probe, IDENTITY, 0, (__u64)(IDENTITY_WRITTEN | pass->node_id) << 32 | pass->ids);
	if (side == EGRESS && has_slot(probe, ERRORS)) {
		__u32 wrong_bits = is_checked(&probe->lists.padding) ? padding_errors(skb, &probe->lists.padding) : 0;
		__u32 errors = pass->errors[masked(probe->edits.turn, 3)];

		put(skb, probe, ERRORS, 0, wrong_bits ? (errors & ANOMALOUS) | KIND_PADDING_ERRORS | wrong_bits : errors);
	}
	barrier();
	if (!probe->edits.checksum_change)
		return TLVS_NO_ROOM;
	mend_checksum(skb, pass, probe);
	return TLVS_FILLED;
}
