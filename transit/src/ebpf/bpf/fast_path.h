/* The fast path, for the two kinds of packet that come in bulk on Ethernet: ordinary traffic, and
 * packets with an IOAM trace and no STAMP in them. Whatever is in any way different takes the general path. */
#pragma once

#include "trace.h"

/* A WRAPPER is an MPLS packet, or an IPv6 packet with another directly inside. */
enum kind { ORDINARY, WRAPPER, TRACED_ONLY, OTHER };

/* The front of an IPv6 packet with a Hop-by-Hop header. The last two fields are as a lone trace has them. */
struct front {
	__u8 ip[IPV6_LEN];
	__u8 next_header;
	__u8 header_units;
	__be16 padding;
	struct trace_header trace;
};

static __always_inline __u32 header_len(const struct front *front)
{
	return 8 * front->header_units + 8;
}

/* Sets `*front` for a packet that is TRACED_ONLY: it has a whole Hop-by-Hop header, and no TLVs. */
static __always_inline enum kind classify(const struct __sk_buff *skb, struct front **front)
{
	const __u8 *ip;

	if (skb->protocol == bpf_htons(ETH_P_IP))
		return (ip = peek(skb, ETHERNET_LEN, IPV4_LEN + 4)) && !ipv4_may_be_probe(ip) ? ORDINARY : OTHER;
	if (skb->protocol != bpf_htons(ETH_P_IPV6))
		return skb->protocol == bpf_htons(ETH_P_MPLS) ? WRAPPER : ORDINARY;
	if (!(ip = peek(skb, ETHERNET_LEN, IPV6_LEN + 4)))
		return OTHER;
	if (ip[6] == TCP)
		return ORDINARY;
	if (!ipv6_may_be_probe(ip))
		return is_ip_in_ip(ip[6]) ? WRAPPER : ORDINARY;
	if (!(ip = peek(skb, ETHERNET_LEN, sizeof(**front))))
		return OTHER;
	if (ip[6] != HOP_BY_HOP || ip[0] >> 4 != 6 || ETHERNET_LEN + IPV6_LEN + be16_at(ip + 4) != skb->len)
		return OTHER;

	*front = (struct front *)ip;
	__u8 next = (*front)->next_header;
	const __u8 *behind = peek(skb, ETHERNET_LEN + IPV6_LEN + header_len(*front), 4);
	if (!behind || is_extension_header(next) || (next == UDP && has_stamp_port(behind)))
		return OTHER;
	return TRACED_ONLY;
}

/* Whether the Hop-by-Hop header is in the linear part, and has nothing but a trace of this node's namespace
 * with the least padding around it. If so, this sets `*trace`. `front` is at the offset `ip`. */
static __always_inline bool find_lone_trace(const struct __sk_buff *skb, const struct front *front, __u32 ip,
					    struct trace *trace)
{
	const struct trace_header *header = &front->trace;

	if (front->padding != bpf_htons(PADN << 8) || header->option_type != IOAM_OPTION || header->allocation > INCREMENTAL ||
	    2 + header->option_len < sizeof(*header) || bpf_ntohs(header->namespace) != SETTINGS.namespace)
		return false;
	*trace = read_trace(header, FIRST_TRACE_AT);
	trace->padding = header_len(front) - (FIRST_TRACE_AT + sizeof(*header) + trace->data_len);

	const __be16 *last_word = (void *)peek(skb, ip + IPV6_LEN + header_len(front) - 4, 4);
	return last_word && (!trace->padding || (trace->padding == 4 && *last_word == bpf_htons(PADN << 8 | 2)));
}

/* The usual trace is the one that bertrace sends by default: pre-allocated, with both IDs and the BER. */
#define USUAL_TYPE (TRACE_BITS(NODE_ID, INTERFACE_IDS) | TRACE_BITS(FIRST_UNDEFINED, FIRST_UNDEFINED))

static __always_inline bool is_usual(const struct trace *trace)
{
	return trace->type == USUAL_TYPE && !trace->is_incremental;
}

/* Returns the same trace with constants in it, for which the compiler makes a shorter copy of add_entry(). */
static __always_inline struct trace as_usual(const struct trace *trace)
{
	struct trace usual = *trace;

	usual.type = USUAL_TYPE;
	usual.is_incremental = false;
	return usual;
}

#define TIMESTAMP_BITS TRACE_BITS(SECONDS, FRACTION)

/* The next most common traces differ from the usual one by a timestamp, or by being incremental. */
static __always_inline bool is_nearly_usual(const struct trace *trace)
{
	return (trace->type & ~TIMESTAMP_BITS) == USUAL_TYPE;
}

static __always_inline struct trace as_nearly_usual(const struct trace *trace)
{
	struct trace usual = *trace;

	usual.type = USUAL_TYPE | masked(trace->type, TIMESTAMP_BITS);
	return usual;
}
