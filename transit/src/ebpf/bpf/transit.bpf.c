/* The eBPF engine's tc programs, one for each side of a node. They give the same bytes as
 * node/src/node.rs. No time or count can travel with a packet from one program to the other, so the
 * first writes the ingress halves of the Delay and Loss entries at once, as it does the port record's.
 *
 * After a change to any file here, run scripts/build-bpf. */
#include "fast_path.h"
#include "export.h"
#include "tc_index.h"
#include "tlvs.h"
#include "trace.h"

/* Whatever happens, the packet goes on to the next program or filter. */
#define CONTINUE (-1)

/* The Interface Errors word of an interface without a reading. */
#define NO_READING 0x70000000

static __always_inline void count(__u32 outcome)
{
	__u64 *counter = outcome < OUTCOMES ? bpf_map_lookup_elem(&PACKET_COUNTS, &outcome) : NULL;

	if (counter)
		++*counter;
}

/* The device that has received the packet last. */
static __always_inline const struct interface *watched_ingress(const struct __sk_buff *skb)
{
	const struct interface *device = interface_of(skb->ingress_ifindex);

	return device && device->flags & IS_WATCHED ? device : NULL;
}

/* Looks up the interface `index`, unless that is the `known` one. */
static __always_inline const struct interface *interface_or(__u32 index, __u32 known_index, const struct interface *known)
{
	return likely(index == known_index) ? known : interface_of(index);
}

/* All that a program knows of its packet. */
struct work {
	struct packet_info packet;
	struct probe probe;
	struct trace_search trace_search;
};

struct {
	__uint(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	__uint(max_entries, 1);
	__type(key, __u32);
	__type(value, struct work);
} WORK SEC(".maps");

static __always_inline struct work *get_work(void)
{
	__u32 first = 0;

	return bpf_map_lookup_elem(&WORK, &first);
}

/* Returns where the IP header is in a packet on `device`, or a negative number. */
static __always_inline int ip_offset(struct __sk_buff *skb, const struct interface *device)
{
	return device->link_header_len ?: find_ip_header(skb);
}

static __always_inline void handle_ingress(struct __sk_buff *skb)
{
	const struct interface *device = watched_ingress(skb);
	struct work *work = get_work();

	if (!device || !work)
		return;
	int ip = ip_offset(skb, device);
	if (ip < 0)
		return;
	struct packet_info *packet = &work->packet;
	*packet = (struct packet_info){
		.side = INGRESS,
		.ip = ip,
		.clock_offset = device->clock_offset,
		.routing_device = device->routing_device,
	};
	barrier();
	int parsed = parse_ip(skb, packet);
	barrier();
	if (!climb_ip(skb, device, packet->ttl, packet->protocol) || parsed != FOUND)
		return;
	packet->ingress = port_of(skb, device);
	barrier();
	edit_tlvs(skb, packet, &work->probe, INGRESS);
	if (SETTINGS.exports)
		record_for_export(skb, packet);
}

static __always_inline void take_readings(struct packet_info *packet, const struct interface *ingress,
					  const struct interface *egress)
{
	bool fresh = coarse_time() < ingress->expires;

	packet->ioam_ber = fresh ? ingress->ioam_ber : ALL_ONES;
	packet->ingress_utilisation = fresh ? ingress->rx_utilisation : ALL_ONES;
	packet->egress_utilisation = fresh ? egress->tx_utilisation : ALL_ONES;
#pragma unroll
	for (int word = 0; word < 4; word++)
		packet->errors[word] = fresh ? ingress->errors[word] : NO_READING;
}

/* Fills in `packet` for its departure, and returns the result of parsing it. NOTHING means that it is not
 * this node's to edit. */
static __always_inline int prepare_egress(struct __sk_buff *skb, struct packet_info *packet)
{
	const struct interface *device = watched_ingress(skb), *egress = interface_of(skb->ifindex);

	if (!device || !egress)
		return NOTHING;
	int ip = ip_offset(skb, egress);
	if (ip < 0)
		return NOTHING;
	*packet = (struct packet_info){
		.side = EGRESS,
		.ingress = port_of(skb, device),
		.egress = egress->port,
		.ip = ip,
		.clock_offset = device->clock_offset,
		.mtu = egress->mtu,
		.kernel_fills = device->kernel_fills,
		.node_id = device->node_id,
	};
	packet->routing_device = skb->ingress_ifindex;
	barrier();
	int parsed = parse_ip(skb, packet);
	barrier();
	packet->passage = depart(skb, packet, device, egress);
	barrier();
	if (packet->passage == NOT_OURS || (packet->passage != ROUTED && parsed != FOUND))
		return NOTHING;
	if (packet->passage == DECAPSULATED)
		packet->ingress = TUNNEL_END;
	barrier();
	const struct interface *in = interface_of(packet->ingress), *out = interface_of(packet->egress);
	if (!in || !out)
		return NOTHING;
	packet->ids = in->id << 16 | out->id;
	packet->wide_node_id = in->wide_node_id;
	packet->wide_ids[INGRESS] = in->wide_id;
	packet->wide_ids[EGRESS] = out->wide_id;
	take_readings(packet, in, out);
	return parsed;
}

static __always_inline void handle_egress(struct __sk_buff *skb)
{
	struct work *work = get_work();

	if (!work)
		return;
	struct packet_info *packet = &work->packet;
	int parsed = prepare_egress(skb, packet);
	barrier();
	if (parsed != FOUND) {
		count(parsed);
		return;
	}
	if (SETTINGS.exports && packet->passage == ROUTED)
		record_for_export(skb, packet);
	/* The TLVs come first, because an incremental trace moves them. */
	count(edit_tlvs(skb, packet, &work->probe, EGRESS));
	barrier();
	if (!packet->hop_by_hop_len || packet->passage != ROUTED)
		return;
	/* The usual trace is spared the calls of the general way. */
	const struct front *front = (void *)peek(skb, packet->ip, sizeof(*front));
	struct trace trace;
	if (front && find_lone_trace(skb, front, packet->ip, &trace) && is_usual(&trace)) {
		trace = as_usual(&trace);
		count(add_entry(skb, packet, &trace));
	} else {
		count(edit_trace(skb, packet, &work->trace_search));
	}
}

/* The attached programs only sort packets, and leave the writing to these three. The kernel copies every
 * shared packet before it runs a program that writes directly, and ordinary traffic is spared that.
 * It also empties this map when the daemon ends, so what a crash leaves attached writes nothing. */
enum writer { WRITE_INGRESS, WRITE_EGRESS, WRITE_LONE_TRACE, WRITER_COUNT };
struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, WRITER_COUNT);
	__type(key, __u32);
	__type(value, __u32);
} WRITERS SEC(".maps");

SEC("classifier")
int bertrace_in(struct __sk_buff *skb)
{
	handle_ingress(skb);
	return CONTINUE;
}

SEC("classifier")
int bertrace_out(struct __sk_buff *skb)
{
	handle_egress(skb);
	return CONTINUE;
}

/* Whether depart() is sure to say ROUTED. */
static __always_inline bool is_plainly_routed(const struct __sk_buff *skb, const struct interface *device,
					      const struct front *front)
{
	__u32 stage = stage_of(skb);

	if (device->flags & IS_BRIDGE_PORT)
		return false;
	if (stage == UNSEEN)
		return device->flags & IS_SELECTED;
	return !has_same_ttl(skb, front->ip[7]) &&
	       (stage == ARRIVED || (stage == WRAPPED && is_ip_in_ip(front->next_header)));
}

/* Does what handle_egress() would do, for a routed packet that is TRACED_ONLY. */
static __always_inline void fill_lone_trace(struct __sk_buff *skb, const struct front *front, const struct interface *device,
					    const struct interface *egress, const struct trace *trace)
{
	const struct interface *in = interface_or(port_of(skb, device), skb->ingress_ifindex, device);
	const struct interface *out = interface_or(egress->port, skb->ifindex, egress);

	if (!in || !out)
		return;
	const struct packet_info packet = {
		.ioam_ber = coarse_time() < in->expires ? in->ioam_ber : ALL_ONES,
		.clock_offset = in->clock_offset,
		.ip = ETHERNET_LEN,
		.end = skb->len,
		.hop_by_hop_len = header_len(front),
		.transport = ETHERNET_LEN + IPV6_LEN + header_len(front),
		.protocol = front->next_header,
		.ttl = front->ip[7],
		.kernel_fills = device->kernel_fills,
		.node_id = in->node_id,
		.ids = in->id << 16 | out->id,
		.wide_node_id = in->wide_node_id,
		.wide_ids = { in->wide_id, out->wide_id },
		.mtu = egress->mtu,
	};
	set_stage(skb, DEPARTED, 0, packet.ttl);
	barrier();
	count(add_entry(skb, &packet, trace));
}

SEC("classifier")
int bertrace_fast(struct __sk_buff *skb)
{
	const struct interface *device = watched_ingress(skb), *egress = interface_of(skb->ifindex);
	const struct front *front = (void *)peek(skb, ETHERNET_LEN, sizeof(*front));
	struct trace trace;

	if (!device || !egress || !front)
		return CONTINUE;
	if (stage_of(skb) == DEPARTED && has_same_ttl(skb, front->ip[7]))
		return CONTINUE;
	if (unlikely(!is_plainly_routed(skb, device, front) || !find_lone_trace(skb, front, ETHERNET_LEN, &trace))) {
		bpf_tail_call_static(skb, &WRITERS, WRITE_EGRESS);
		return CONTINUE;
	}
	if (is_usual(&trace)) {
		const struct trace usual = as_usual(&trace);

		fill_lone_trace(skb, front, device, egress, &usual);
	} else if (is_nearly_usual(&trace)) {
		const struct trace nearly_usual = as_nearly_usual(&trace);

		fill_lone_trace(skb, front, device, egress, &nearly_usual);
	} else {
		fill_lone_trace(skb, front, device, egress, &trace);
	}
	return CONTINUE;
}

SEC("classifier")
int bertrace_arrive(struct __sk_buff *skb)
{
	struct front *front = NULL;
	enum kind kind = classify(skb, &front);

	if (kind == ORDINARY)
		return CONTINUE;
	if (kind == OTHER || (kind == TRACED_ONLY && SETTINGS.exports)) {
		bpf_tail_call_static(skb, &WRITERS, WRITE_INGRESS);
		return CONTINUE;
	}
	const struct interface *device = watched_ingress(skb);
	if (!device)
		return CONTINUE;
	if (kind != TRACED_ONLY)
		climb(skb, device, 0, true);
	else if (device->flags & MAY_DECRYPT)
		climb_ip(skb, device, front->ip[7], front->next_header);
	else
		climb(skb, device, front->ip[7], is_ip_in_ip(front->next_header));
	return CONTINUE;
}

SEC("classifier")
int bertrace_depart(struct __sk_buff *skb)
{
	struct front *front = NULL;
	enum kind kind = skb->ingress_ifindex ? classify(skb, &front) : ORDINARY;

	if (kind == TRACED_ONLY)
		bpf_tail_call_static(skb, &WRITERS, WRITE_LONE_TRACE);
	else if (kind == OTHER)
		bpf_tail_call_static(skb, &WRITERS, WRITE_EGRESS);
	return CONTINUE;
}

/* The last two programs are for links without an Ethernet header. */
SEC("classifier")
int bertrace_arrive_bare(struct __sk_buff *skb)
{
	if (may_be_probe(skb))
		bpf_tail_call(skb, &WRITERS, WRITE_INGRESS);
	return CONTINUE;
}

SEC("classifier")
int bertrace_depart_bare(struct __sk_buff *skb)
{
	if (skb->ingress_ifindex && may_be_probe(skb))
		bpf_tail_call(skb, &WRITERS, WRITE_EGRESS);
	return CONTINUE;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
