/* Known unicast on the mesh: push, switch, pop and bridge. Each step mirrors one
 * in dataplane/src/pipeline, and hands over to it at the first thing unusual. */
#pragma once

#include "checksum.h"
#include "headers.h"
#include "verdict.h"

#define DHCP_SERVER_PORT 67
#define DHCP_CLIENT_PORT 68
#define DHCPV6_CLIENT_PORT 546
#define ND_FIRST_TYPE 133
#define ND_LAST_TYPE 137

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
		return !link_has(frame->link, PORT_UNTRUSTED);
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
	if (unlikely(link_has(frame->link, PORT_UNTRUSTED)) && ip->next_header != IP_TCP) {
		u16 *ports = (void *)payload;

		if (ip->next_header != IP_UDP || !HAS(frame, ports + 1) || ports[1] == be16(DHCPV6_CLIENT_PORT))
			return false;
	}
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

INLINE bool has_ports(u8 protocol)
{
	return protocol == IP_TCP || protocol == IP_UDP;
}

/* Mirrors dataplane/src/pipeline/flow.rs. */
INLINE u8 flow_of(struct frame *frame, struct ethernet *ethernet, struct inner *inner)
{
	u64 hash = frame->fixed->seed ^ destination_of(ethernet) ^ source_of(ethernet) << 16;
	struct ipv4 *v4 = inner->payload;
	struct ipv6 *v6 = inner->payload;
	u32 *v4_ports = (void *)(v4 + 1), *v6_ports = (void *)(v6 + 1), ports = 0;

	if (inner->type == be16(ETH_IPV4) && HAS(frame, v4_ports)) {
		hash = mix(hash, word_at(v4->addresses));
		if (has_ports(v4->protocol) && v4->version_and_len == 0x45 && !(v4->fragment & be16(0x3fff)))
			ports = *v4_ports;
	} else if (inner->type == be16(ETH_IPV6) && HAS(frame, v6_ports)) {
		hash = mix(hash, word_at(&v6->addresses[0]) ^ word_at(&v6->addresses[2]));
		hash = mix(hash, word_at(&v6->addresses[4]) ^ word_at(&v6->addresses[6]));
		if (has_ports(v6->next_header))
			ports = *v6_ports;
	}
	return mix(hash, ports) >> 24;
}

INLINE void mark_used(struct next_hop_slot *hop)
{
	if (unlikely(!hop->used))
		hop->used = 1;
}

INLINE int push(struct frame *frame, u32 node, u8 flow)
{
	u32 bottom = frame->fixed->node_id << 12 | BOTTOM_OF_STACK | flow;
	struct next_hop_slot *hop = path_to(frame->fixed, node, bottom);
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
	labels->ingress = be32(bottom);
	labels->control = 0;
	mark_used(hop);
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
		return push(frame, location, flow_of(frame, ethernet, &inner));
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

	/* A fragment, a ping or a frame to inspect has bits set in its control word. */
	if (unlikely(labels->control) || !parse_inner(frame, ethernet, &inner))
		return to_workers(frame);

	u32 location = locate(frame->fixed, destination_of(ethernet), inner.vlan, 0);

	if (!(location & LOCATION_LOCAL) || !open_egress(frame, location, &egress) ||
	    len > link_mtu(egress.link) + inner.header_len || bpf_xdp_adjust_head(frame->ctx, TUNNEL_OVERHEAD))
		return to_workers(frame);
	return transmit(frame, &egress, len, COUNT_POPPED);
}

/* Answers a neighbour's probe, however busy the daemon is. */
INLINE int echo(struct frame *frame, struct ethernet *outer)
{
	u8 *kind = (void *)(outer + 1);

	if (outer->type != be16(ETH_WMRP) || !HAS(frame, kind) || *kind != WMRP_PROBE || !link_has(frame->link, PORT_ECHO) ||
	    destination_of(outer) != frame->fixed->ports[frame->port].mac || source_of(outer) & MAC_GROUP_BIT)
		return to_kernel(frame);
	set_addresses(outer, source_of(outer), destination_of(outer));
	*kind = WMRP_ECHO;
	count(frame, COUNT_ECHOED);
	return XDP_TX;
}

INLINE int from_core(struct frame *frame, struct ethernet *outer)
{
	struct labels *labels = (void *)(outer + 1);
	struct egress egress;

	if (unlikely(outer->type != be16(ETH_MPLS)))
		return echo(frame, outer);
	if (!link_has(frame->link, PORT_SHORTCUTS))
		return to_workers(frame);
	if (unlikely(destination_of(outer) != frame->fixed->ports[frame->port].mac))
		return drop(frame, DROP_NOT_FOR_US);
	if (link_has(frame->link, PORT_GUARDED) && !is_neighbor(frame->fixed, frame->port, source_of(outer)))
		return drop(frame, DROP_NOT_NEIGHBOR);
	if (!HAS(frame, labels))
		return to_workers(frame);

	u32 top = be32(labels->egress), bottom = be32(labels->ingress), node = top >> 12;

	if (unlikely(top & BOTTOM_OF_STACK || !(bottom & BOTTOM_OF_STACK) || (bottom >> 12) - 1 >= MAX_NODE_ID ||
		     node > MAX_NODE_ID))
		return to_workers(frame);
	/* A ping is switched like data, until it is to be answered. */
	if (unlikely(labels->control & be32(0xf0000000)) && (labels->control != be32(PING_CHANNEL) || (u8)top <= 1))
		return to_workers(frame);
	if (node == frame->fixed->node_id)
		return pop(frame, labels);
	if (unlikely((u8)top <= 1))
		return drop(frame, DROP_TTL_EXPIRED);

	struct next_hop_slot *hop = path_to(frame->fixed, node, bottom & ~TRAFFIC_CLASS);
	u64 neighbor = READ_ONCE(hop->link);

	if (unlikely(!neighbor))
		return drop(frame, DROP_UNKNOWN_NODE);
	if (!open_egress(frame, neighbor >> 48, &egress) || frame->len > hop->mtu + sizeof(*outer))
		return to_workers(frame);
	set_addresses(outer, neighbor, frame->fixed->ports[egress.port].mac);
	labels->egress = be32(top - 1);
	mark_used(hop);
	return transmit(frame, &egress, frame->len, COUNT_SWITCHED);
}
