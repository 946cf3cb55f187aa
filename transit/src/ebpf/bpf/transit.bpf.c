/* The eBPF engine's two tc programs. They give the same bytes as ../../node.rs.
 * Nothing else travels with a packet from one program to the other, so the first writes the
 * ingress halves of the Delay and Loss entries at once.
 *
 * After a change to any file here, run scripts/build-bpf. */
#include "tlvs.h"
#include "trace.h"

/* Whatever happens, the packet goes on to the next program or filter. */
#define CONTINUE (-1)

#define NO_READING 0x70000000

/* A packet meets a program once for each device in a stack, such as a VLAN on a bond. So each
 * notes in `tc_index`, which stays inside the kernel, that it has seen the packet with this TTL.
 * A packet that leaves with the TTL it arrived with was bridged, and is no hop's to fill. */
#define ARRIVED 0xb100
#define DEPARTED 0xb200

static __always_inline void count(__u32 outcome)
{
	__u64 *counter = outcome < OUTCOMES ? bpf_map_lookup_elem(&TALLY, &outcome) : NULL;

	if (counter)
		++*counter;
}

static __always_inline const struct port *port_of(__u32 index)
{
	return bpf_map_lookup_elem(&PORTS, &index);
}

SEC("classifier")
int bertrace_arrive(struct __sk_buff *skb)
{
	if (!may_be_probe(skb))
		return CONTINUE;
	const struct port *port = port_of(skb->ingress_ifindex);
	if (!port || !port->named)
		return CONTINUE;

	struct pass pass = { .side = INGRESS, .ip = port->link_header_len, .clock_offset = port->clock_offset };
	if (parse_ip(skb, &pass) != FOUND || skb->tc_index == (ARRIVED | pass.ttl))
		return CONTINUE;
	skb->tc_index = ARRIVED | pass.ttl;
	edit_tlvs(skb, &pass);
	return CONTINUE;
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

SEC("classifier")
int bertrace_depart(struct __sk_buff *skb)
{
	if (!skb->ingress_ifindex || !may_be_probe(skb))
		return CONTINUE;
	const struct port *ingress = port_of(skb->ingress_ifindex);
	if (!ingress || !ingress->named)
		return CONTINUE;
	const struct port *egress = port_of(skb->ifindex);
	if (!egress)
		return CONTINUE;

	struct pass pass = {
		.side = EGRESS,
		.ip = egress->link_header_len,
		.clock_offset = ingress->clock_offset,
		.mtu = egress->mtu,
	};
	int parsed = parse_ip(skb, &pass);
	__u32 seen = skb->tc_index;
	skb->tc_index = DEPARTED | pass.ttl;
	if (seen == (ARRIVED | pass.ttl) || seen == (DEPARTED | pass.ttl))
		return CONTINUE;
	if (parsed != FOUND) {
		count(parsed);
		return CONTINUE;
	}
	take_readings(&pass, ingress, egress);
	/* The TLVs come first, because an incremental trace moves them. */
	count(edit_tlvs(skb, &pass));
	count(edit_trace(skb, &pass));
	return CONTINUE;
}

char LICENSE[] SEC("license") = "Dual MIT/GPL";
