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

static __always_inline int arrive(struct __sk_buff *skb)
{
	const struct port *port = named_ingress(skb);

	if (!port)
		return 0;
	struct pass pass = { .side = INGRESS, .ip = port->link_header_len, .clock_offset = port->clock_offset };
	if (parse_ip(skb, &pass) != FOUND || !mark(skb, INGRESS, pass.ttl))
		return 0;
	edit_tlvs(skb, &pass);
	if (SETTINGS.exports)
		note_marks(skb, &pass);
	return 0;
}

static __always_inline void take_readings(struct pass *pass, const struct port *ingress, const struct port *egress)
{
	bool fresh = bpf_ktime_get_coarse_ns() < ingress->expires;

	pass->ioam_ber = fresh ? ingress->ioam_ber : ALL_ONES;
	pass->utilisation[0] = fresh ? ingress->utilisation[0] : ALL_ONES;
	pass->utilisation[1] = fresh ? egress->utilisation[1] : ALL_ONES;
#pragma unroll
	for (int turn = 0; turn < 4; turn++)
		pass->errors[turn] = fresh ? ingress->errors[turn] : NO_READING;
}

static __always_inline int depart(struct __sk_buff *skb)
{
	const struct port *ingress = named_ingress(skb);
	if (!ingress)
		return 0;
	const struct port *egress = port_of(skb->ifindex);
	if (!egress)
		return 0;

	bool kernel_fills = ingress->kernel_fills;
	__u32 member = member_of(skb);
	const struct port *own = member ? port_of(member) : NULL;
	if (own)
		ingress = own;

	struct pass pass = {
		.side = EGRESS,
		.ingress = own ? member : skb->ingress_ifindex,
		.ip = egress->link_header_len,
		.clock_offset = ingress->clock_offset,
		.mtu = egress->mtu,
		.kernel_fills = kernel_fills,
		.node_id = ingress->node_id,
		.ids = ingress->id << 16 | egress->id,
	};
	int parsed = parse_ip(skb, &pass);
	if (!mark(skb, EGRESS, pass.ttl))
		return 0;
	if (parsed != FOUND) {
		count(parsed);
		return 0;
	}
	take_readings(&pass, ingress, egress);
	if (SETTINGS.exports)
		note_marks(skb, &pass);
	/* The TLVs come first, because an incremental trace moves them. */
	count(edit_tlvs(skb, &pass));
	count(edit_trace(skb, &pass));
	return 0;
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
	struct front *front = (struct front *)peek(skb, ETHERNET_LEN, sizeof(*front));
	__be32 *entry = front ? usual_entry(skb, front) : NULL;
	__u32 indexes[] = { skb->ingress_ifindex, skb->ifindex };
	const struct brief_port *ingress = bpf_map_lookup_elem(&BRIEF_PORTS, &indexes[INGRESS]);
	const struct brief_port *egress = bpf_map_lookup_elem(&BRIEF_PORTS, &indexes[EGRESS]);

	if (!entry || !ingress || !egress || !egress->id || skb->tc_index & SLOT_MASK) {
		bpf_tail_call(skb, &WRITERS, EDIT);
		return CONTINUE;
	}
	if (ingress->expires && mark(skb, EGRESS, front->ip[7])) {
		fill_usual(front, entry, ingress, egress);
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
		bpf_tail_call(skb, &WRITERS, NOTE);
	return CONTINUE;
}

SEC("classifier")
int bertrace_depart(struct __sk_buff *skb)
{
	struct front *front = NULL;
	enum kind kind = skb->ingress_ifindex ? classify(skb, &front) : ORDINARY;

	/* With a constant index the kernel makes a direct jump of it. */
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
