/* Known unicast on the mesh: push, switch, pop and bridge. Each step mirrors one
 * in dataplane/src/pipeline, and hands over to it at the first thing unusual. */
#pragma once

#include "checksum.h"
#include "headers.h"
#include "verdict.h"

#define DHCP_SERVER_PORT 67
#define DHCP_CLIENT_PORT 68
#define ND_FIRST_TYPE 133
#define ND_LAST_TYPE 136

/* A terminal's frame, seen through its tag. */
struct inner {
	u64 vlan;
	u16 type;
	u32 header_len;
	void *payload;
};

INLINE bool parse_inner(struct frame *frame, struct ethernet *ethernet, struct inner *inner)
{
	struct tag *tag = (void *)(ethernet + 1);

	if (!HAS(frame, ethernet))
		return false;
	*inner = (struct inner){ 0, ethernet->type, sizeof(*ethernet), tag };
	if (likely(!is_tag(inner->type)))
		return true;
	if (!HAS(frame, tag))
		return false;
	*inner = (struct inner){ be16(tag->control) & 0xfff, tag->type, sizeof(*ethernet) + sizeof(*tag), tag + 1 };
	return !is_tag(inner->type);
}

/* Whether the workers need not see this IPv4 packet. Finishes its checksum if so. */
INLINE bool admit_ipv4(struct frame *frame, struct inner *inner)
{
	struct ipv4 *ip = inner->payload;
	u16 *ports = (void *)(ip + 1);

	if (!HAS(frame, ports + 1) || ip->version_and_len != 0x45 || be16(ip->total_len) < sizeof(*ip))
		return false;
	if (ip->fragment & be16(0x3fff))
		return true;
	if (ip->protocol == IP_UDP && (ports[1] == be16(DHCP_SERVER_PORT) || ports[1] == be16(DHCP_CLIENT_PORT)))
		return false;
	return !link_has(frame->link, PORT_VIRTUAL) ||
	       finish_checksum(frame->ctx, ports, inner->header_len + sizeof(*ip), be16(ip->total_len) - sizeof(*ip),
			       ip->protocol, (u64)ip->addresses[0] + ip->addresses[1]);
}

INLINE bool admit_ipv6(struct frame *frame, struct inner *inner)
{
	struct ipv6 *ip = inner->payload;
	u8 *payload = (void *)(ip + 1);

	if (!HAS(frame, payload) || *(u8 *)ip >> 4 != 6)
		return false;
	if (has_options(ip))
		return false;
	if (ip->next_header == IP_ICMPV6)
		return *payload < ND_FIRST_TYPE || *payload > ND_LAST_TYPE;
	return !link_has(frame->link, PORT_VIRTUAL) || finish_ipv6_checksum(frame->ctx, ip, inner->header_len);
}

INLINE bool admit(struct frame *frame, struct inner *inner)
{
	if (inner->type == be16(ETH_IPV4))
		return admit_ipv4(frame, inner);
	if (inner->type == be16(ETH_IPV6))
		return admit_ipv6(frame, inner);
	return inner->type != be16(ETH_ARP) && inner->type != be16(ETH_MPLS) && inner->type != be16(ETH_WMRP);
}

INLINE struct next_hop_slot *path_to(struct fixed *fixed, u32 node)
{
	return &fixed->next_hops[READ_ONCE(fixed->labels[node % LABELS]) % MAX_NEXT_HOPS];
}

INLINE int push(struct frame *frame, u32 node)
{
	struct next_hop_slot *hop = path_to(frame->fixed, node);
	u64 neighbor = READ_ONCE(hop->link);
	struct egress egress;

	if (!neighbor || !open_egress(frame, neighbor >> 48, &egress) ||
	    frame->len + sizeof(struct labels) > hop->mtu || bpf_xdp_adjust_head(frame->ctx, -TUNNEL_OVERHEAD))
		return to_workers(frame);

	struct ethernet *outer = (void *)(long)frame->ctx->data;
	struct labels *labels = (void *)(outer + 1);

	frame->end = (void *)(long)frame->ctx->data_end;
	if (!HAS(frame, labels))
		return drop(frame, DROP_MALFORMED);
	set_addresses(outer, neighbor, frame->fixed->ports[egress.port].mac);
	outer->type = be16(ETH_MPLS);
	labels->egress = be32(node << 12 | INITIAL_TTL);
	labels->ingress = be32(frame->fixed->node_id << 12 | BOTTOM_OF_STACK | INITIAL_TTL);
	labels->control = 0;
	return transmit(frame, &egress, frame->len + TUNNEL_OVERHEAD, COUNT_PUSHED);
}

INLINE int from_access(struct frame *frame, struct ethernet *ethernet)
{
	u64 destination = destination_of(ethernet);
	u32 here = LOCATION_LOCAL | frame->port;
	struct egress egress;
	struct inner inner;

	/* The host needs to see broadcasts too, such as ARP for its own address. */
	if (unlikely(destination & MAC_GROUP_BIT))
		return to_packet_socket(frame);
	if (unlikely(destination == frame->fixed->ports[frame->port].mac))
		return to_kernel(frame);
	if (!link_has(frame->link, PORT_SHORTCUTS) || !parse_inner(frame, ethernet, &inner) || !admit(frame, &inner))
		return to_workers(frame);
	if (unlikely(locate(frame->fixed, source_of(ethernet), inner.vlan, here) != here))
		return to_workers(frame);

	u32 location = locate(frame->fixed, destination, inner.vlan, 0);

	if (unlikely(!location))
		return to_workers(frame);
	if (!(location & LOCATION_LOCAL))
		return push(frame, location);
	if (unlikely(location == here))
		return drop(frame, DROP_SAME_PORT);
	if (!open_egress(frame, location, &egress) || frame->len > link_mtu(egress.link) + inner.header_len)
		return to_workers(frame);
	return transmit(frame, &egress, frame->len, COUNT_BRIDGED);
}

INLINE int pop(struct frame *frame, struct labels *labels)
{
	struct ethernet *ethernet = (void *)(labels + 1);
	u32 len = frame->len - TUNNEL_OVERHEAD;
	struct egress egress;
	struct inner inner;

	/* A fragment, or a frame to inspect, has bits set in its control word. */
	if (unlikely(labels->control) || !parse_inner(frame, ethernet, &inner))
		return to_workers(frame);

	u32 location = locate(frame->fixed, destination_of(ethernet), inner.vlan, 0);

	if (!(location & LOCATION_LOCAL) || !open_egress(frame, location, &egress) ||
	    len > link_mtu(egress.link) + inner.header_len || bpf_xdp_adjust_head(frame->ctx, TUNNEL_OVERHEAD))
		return to_workers(frame);
	return transmit(frame, &egress, len, COUNT_POPPED);
}

INLINE int from_core(struct frame *frame, struct ethernet *outer)
{
	struct labels *labels = (void *)(outer + 1);
	struct egress egress;

	if (unlikely(outer->type != be16(ETH_MPLS)))
		return to_kernel(frame);
	if (!link_has(frame->link, PORT_SHORTCUTS))
		return to_workers(frame);
	if (unlikely(destination_of(outer) != frame->fixed->ports[frame->port].mac))
		return drop(frame, DROP_NOT_FOR_US);
	if (!HAS(frame, labels))
		return to_workers(frame);

	u32 top = be32(labels->egress), bottom = be32(labels->ingress), node = top >> 12;

	if (unlikely(top & BOTTOM_OF_STACK || !(bottom & BOTTOM_OF_STACK) || labels->control & be32(0xf0000000) ||
		     (bottom >> 12) - 1 >= MAX_NODE_ID || node > MAX_NODE_ID))
		return to_workers(frame);
	if (node == frame->fixed->node_id)
		return pop(frame, labels);
	if (unlikely((u8)top <= 1))
		return drop(frame, DROP_TTL_EXPIRED);

	struct next_hop_slot *hop = path_to(frame->fixed, node);
	u64 neighbor = READ_ONCE(hop->link);

	if (unlikely(!neighbor))
		return drop(frame, DROP_UNKNOWN_NODE);
	if (!open_egress(frame, neighbor >> 48, &egress) || frame->len > hop->mtu + sizeof(*outer))
		return to_workers(frame);
	set_addresses(outer, neighbor, frame->fixed->ports[egress.port].mac);
	labels->egress = be32(top - 1);
	return transmit(frame, &egress, frame->len, COUNT_SWITCHED);
}
