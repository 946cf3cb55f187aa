/* The eBPF engine's tc programs, one for each side of a node. They give the same bytes as ../../node.rs.
 * Nothing else travels with a packet from one program to the other, so the first writes the
 * ingress halves of the Delay and Loss entries at once.
 *
 * After a change to any file here, run scripts/build-bpf. */
#include "fast.h"
#include "marks.h"
#include "tlvs.h"

/* Whatever happens, the packet goes on to the next program or filter. */
#define CONTINUE (-1)

#define NO_READING 0x70000000

/* A packet meets a program once for each device in a stack, such as a VLAN on a bond. So each
 * notes in `tc_index`, which stays inside the kernel, that it has seen the packet with this TTL.
 * A packet that leaves with the TTL it arrived with was bridged, and is no hop's to fill.
 * Until it leaves, the field also holds the slot of the bond member by which it came. */
#define ARRIVED 0x8000
#define DEPARTED 0xc000
#define SLOT_SHIFT 8
#define SLOT_MASK ((SLOTS - 1) << SLOT_SHIFT)

static __always_inline void count(__u32 outcome)
{
	__u64 *counter = outcome < OUTCOMES ? bpf_map_lookup_elem(&TALLY, &outcome) : NULL;

	if (counter)
		++*counter;
}

/* Returns whether the packet is new on this side. */
static __always_inline bool mark(struct __sk_buff *skb, enum side side, __u8 ttl)
{
	__u32 seen = skb->tc_index & ~SLOT_MASK;
	/* With another TTL, this is the packet out of a tunnel that came by the member. */
	__u32 slot = !seen || seen == (ARRIVED | ttl) ? skb->tc_index & SLOT_MASK : 0;

	skb->tc_index = (side == INGRESS ? ARRIVED | slot : DEPARTED) | ttl;
	return seen != (ARRIVED | ttl) && (side == INGRESS || seen != (DEPARTED | ttl));
}

/* A member is the first device to see a packet, so it replaces whatever the field held. */
static __always_inline void note_member(struct __sk_buff *skb)
{
	__u32 index = skb->ingress_ifindex;
	const __u32 *slot = bpf_map_lookup_elem(&MEMBER_SLOTS, &index);

	if (slot && *slot)
		skb->tc_index = *slot << SLOT_SHIFT;
}

/* The index of the member by which the packet came, or 0. */
static __always_inline __u32 member_of(const struct __sk_buff *skb)
{
	__u32 slot = (skb->tc_index & SLOT_MASK) >> SLOT_SHIFT;
	const __u32 *index = slot ? bpf_map_lookup_elem(&MEMBERS, &slot) : NULL;

	return index ? *index : 0;
}

static __always_inline const struct port *named_ingress(const struct __sk_buff *skb)
{
	const struct port *port = port_of(skb->ingress_ifindex);

	return port && port->named ? port : NULL;
}

/* All that a program knows of its packet. */
struct work {
	struct pass pass;
	struct probe probe;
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

static __always_inline void arrive(struct __sk_buff *skb)
{
	const struct port *port = named_ingress(skb);
	struct work *work = get_work();

	if (!port || !work)
		return;
	struct pass *pass = &work->pass;
	*pass = (struct pass){ .side = INGRESS, .ip = port->link_header_len, .clock_offset = port->clock_offset };
	barrier();
	if (parse_ip(skb, pass) != FOUND)
		return;
	barrier();
	if (!mark(skb, INGRESS, pass->ttl))
		return;
	edit_tlvs(skb, pass, &work->probe, INGRESS);
	if (SETTINGS.exports)
		note_marks(skb, pass);
}

static __always_inline void take_readings(struct pass *pass, const struct port *ingress, const struct port *egress)
{
	bool fresh = coarse_time() < ingress->expires;

	pass->ioam_ber = fresh ? ingress->ioam_ber : ALL_ONES;
	pass->utilisation[0] = fresh ? ingress->utilisation[0] : ALL_ONES;
	pass->utilisation[1] = fresh ? egress->utilisation[1] : ALL_ONES;
#pragma unroll
	for (int turn = 0; turn < 4; turn++)
		pass->errors[turn] = fresh ? ingress->errors[turn] : NO_READING;
}

/* The front of an IPv6 packet on Ethernet, if it has the usual trace. `*entry` is the place in that. */
static __always_inline struct front *usual_front(const struct __sk_buff *skb, __be32 **entry)
{
	struct front *front = (struct front *)peek(skb, ETHERNET_LEN, sizeof(*front));

	return front && (*entry = usual_entry(skb, front)) ? front : NULL;
}

static __always_inline void depart(struct __sk_buff *skb)
{
	const struct port *ingress = named_ingress(skb), *egress = port_of(skb->ifindex);
	struct work *work = get_work();

	if (!ingress || !egress || !work)
		return;
	bool kernel_fills = ingress->kernel_fills;
	__u32 member = member_of(skb);
	const struct port *own = member ? port_of(member) : NULL;
	if (own)
		ingress = own;

	struct pass *pass = &work->pass;
	*pass = (struct pass){
		.side = EGRESS,
		.ingress = own ? member : skb->ingress_ifindex,
		.ip = egress->link_header_len,
		.clock_offset = ingress->clock_offset,
		.mtu = egress->mtu,
		.kernel_fills = kernel_fills,
		.node_id = ingress->node_id,
		.ids = ingress->id << 16 | egress->id,
	};
	take_readings(pass, ingress, egress);
	barrier();
	int parsed = parse_ip(skb, pass);
	barrier();
	if (!mark(skb, EGRESS, pass->ttl))
		return;
	if (parsed != FOUND) {
		count(parsed);
		return;
	}
	if (SETTINGS.exports)
		note_marks(skb, pass);
	/* The TLVs come first, because an incremental trace moves them. */
	count(edit_tlvs(skb, pass, &work->probe, EGRESS));
	barrier();
	if (!pass->hop_by_hop_len)
		return;
	__be32 *entry;
	struct front *front = pass->ip == ETHERNET_LEN ? usual_front(skb, &entry) : NULL;
	if (front)
		fill_usual(front, entry, pass->node_id, pass->ids, pass->ioam_ber);
	count(front ? TRACE_FILLED : edit_trace(skb, pass));
}

/* The attached programs only sort packets, and leave the writing to these. The kernel copies every
 * shared packet before it runs a program that writes directly, and ordinary traffic is spared that.
 * It also empties this map when the daemon ends, so what a crash leaves attached writes nothing. */
enum writer { NOTE, EDIT, FILL, WRITER_COUNT };
struct {
	__uint(type, BPF_MAP_TYPE_PROG_ARRAY);
	__uint(max_entries, WRITER_COUNT);
	__type(key, __u32);
	__type(value, __u32);
} WRITERS SEC(".maps");

SEC("classifier")
int bertrace_note(struct __sk_buff *skb)
{
	arrive(skb);
	return CONTINUE;
}

SEC("classifier")
int bertrace_edit(struct __sk_buff *skb)
{
	depart(skb);
	return CONTINUE;
}

SEC("classifier")
int bertrace_fill(struct __sk_buff *skb)
{
	const struct port *ingress = port_of(skb->ingress_ifindex), *egress = port_of(skb->ifindex);
	__be32 *entry;
	struct front *front = usual_front(skb, &entry);

	if (!front || !ingress || !egress || skb->tc_index & SLOT_MASK) {
		bpf_tail_call_static(skb, &WRITERS, EDIT);
		return CONTINUE;
	}
	if (ingress->named && mark(skb, EGRESS, front->ip[7])) {
		__u32 ber = coarse_time() < ingress->expires ? ingress->ioam_ber : ALL_ONES;

		fill_usual(front, entry, ingress->node_id, ingress->id << 16 | egress->id, ber);
		count(TRACE_FILLED);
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
	note_member(skb);
	if (kind == TRACED_ONLY && !SETTINGS.exports)
		mark(skb, INGRESS, front->ip[7]);
	else
		bpf_tail_call_static(skb, &WRITERS, NOTE);
	return CONTINUE;
}

SEC("classifier")
int bertrace_depart(struct __sk_buff *skb)
{
	struct front *front = NULL;
	enum kind kind = skb->ingress_ifindex ? classify(skb, &front) : ORDINARY;

	if (kind == TRACED_ONLY)
		bpf_tail_call_static(skb, &WRITERS, FILL);
	else if (kind == OTHER)
		bpf_tail_call_static(skb, &WRITERS, EDIT);
	return CONTINUE;
}

/* For links with nothing in front of the IP header. */
SEC("classifier")
int bertrace_arrive_bare(struct __sk_buff *skb)
{
	if (may_be_probe(skb) && starts_with_ip(skb))
		bpf_tail_call(skb, &WRITERS, NOTE);
	return CONTINUE;
}

SEC("classifier")
int bertrace_depart_bare(struct __sk_buff *skb)
{
	if (skb->ingress_ifindex && may_be_probe(skb) && starts_with_ip(skb))
		bpf_tail_call(skb, &WRITERS, EDIT);
	return CONTINUE;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
