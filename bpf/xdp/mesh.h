/* Known unicast and streams on the mesh: push, switch, pop and bridge. Each step mirrors one in
 * dataplane/src/pipeline, and hands anything unusual to the workers. */
#pragma once

#include "headroom.h"
#include "inner.h"
#include "mss.h"
#include "stream.h"
#include "verdict.h"

INLINE void mark_used(struct next_hop_slot *hop)
{
	if (unlikely(!hop->used))
		hop->used = 1;
}

INLINE u32 bottom_label(struct frame *frame, u8 flow)
{
	return frame->fixed->node_id << 12 | BOTTOM_OF_STACK | flow;
}

INLINE int push(struct frame *frame, struct next_hop_slot *hop, u32 node, u32 class, u32 bottom, u32 action)
{
	u64 neighbor = READ_ONCE(hop->link);
	struct egress egress;

	stage(frame, STAGE_PUSH);
	if (!neighbor || !open_egress(frame, neighbor >> 48, &egress) ||
	    frame->len + sizeof(struct labels) > hop->mtu || !make_room(frame, &egress, node))
		return to_workers(frame);

	struct ethernet *outer = (void *)(long)frame->ctx->data;
	struct labels *labels = (void *)(outer + 1);

	frame->end = (void *)(long)frame->ctx->data_end;
	if (!HAS(frame, labels))
		return drop(frame, DROP_MALFORMED);
	set_addresses(outer, neighbor, frame->fixed->ports[egress.port].mac);
	outer->type = be16(ETH_MPLS);
	labels->egress = be32(node << 12 | class << TRAFFIC_CLASS_SHIFT | INITIAL_TTL);
	labels->ingress = be32(bottom);
	labels->control = 0;
	mark_used(hop);
	return transmit(frame, &egress, frame->len + TUNNEL_OVERHEAD, class, action);
}

INLINE int bridge(struct frame *frame, struct inner *inner, u32 port, u32 action)
{
	struct egress egress;

	stage(frame, STAGE_BRIDGE);
	if (!open_egress(frame, port, &egress) || frame->len > link_mtu(egress.link) + inner->header_len)
		return to_workers(frame);
	return transmit(frame, &egress, frame->len, class_of(frame, inner), action);
}

/* The next hop of a lane's one branch. The slot is empty if several branches share the lane. */
INLINE struct next_hop_slot *branch_in(struct fixed *fixed, u64 lane_bit)
{
	return &fixed->next_hops[READ_ONCE(fixed->lanes[position(lane_bit)]) % MAX_NEXT_HOPS];
}

INLINE bool needs_no_copy(struct outlets outlets)
{
	return !(outlets.ports && outlets.lanes) && is_single(outlets.ports | outlets.lanes);
}

INLINE int stream_from_access(struct frame *frame, struct ethernet *ethernet)
{
	u32 here = LOCATION_LOCAL | frame->port;
	struct inner inner;

	stage(frame, STAGE_STREAM);
	/* The host needs to see broadcasts too, such as ARP for its own address. */
	if (*(u16 *)ethernet != 0x3333 || !parse_inner(frame, ethernet, &inner) || inner.type != be16(ETH_IPV6) ||
	    !is_stream(frame, inner.payload) || host_may_listen(inner.payload))
		return to_packet_socket(frame);
	if (!takes_host_frames(frame->link) || ethernet->type == be16(ETH_SERVICE_TAG))
		return to_workers(frame);

	struct outlets outlets = outlets_of(frame->fixed, inner.vlan, inner.payload);

	outlets.ports &= ~(1ULL << frame->port);
	if (!needs_no_copy(outlets) || !admit_ipv6(frame, &inner) || locate(frame->fixed, source_of(ethernet), inner.vlan, here) != here)
		return to_workers(frame);
	if (outlets.lanes)
		return push(frame, branch_in(frame->fixed, outlets.lanes), TREE_LABEL, class_of(frame, &inner),
			    bottom_label(frame, 0xff), COUNT_MULTICAST);
	return outlets.ports ? bridge(frame, &inner, position(outlets.ports), COUNT_MULTICAST) : drop(frame, DROP_NO_LISTENER);
}

/* Whether the frame's VLAN is a port of its own, to which only the kernel can bring the frame. */
INLINE bool is_for_vlan_port(struct frame *frame, struct ethernet *ethernet)
{
	struct tag *tag = (void *)(ethernet + 1);
	u32 zero = 0;

	if (likely(!is_tag(ethernet->type)) || !HAS(frame, tag))
		return false;

	struct trunks *trunks = bpf_map_lookup_elem(&rb_trunks, &zero);
	u64 control = be16(tag->control);

	/* The verifier of Linux 6.1 forgets a mask that comes before the swap of the bytes. */
	opaque(control);
	return trunks && READ_ONCE(trunks->by_vlan[control & VLAN_ID]) >> frame->port & 1;
}

INLINE int from_access(struct frame *frame, struct ethernet *ethernet)
{
	u64 destination = destination_of(ethernet);
	u32 here = LOCATION_LOCAL | frame->port;
	struct inner inner;

	stage(frame, STAGE_ACCESS);
	if (unlikely(is_for_vlan_port(frame, ethernet)))
		return to_kernel(frame);
	if (unlikely(destination & MAC_GROUP_BIT))
		return stream_from_access(frame, ethernet);
	if (unlikely(destination == frame->fixed->ports[frame->port].mac))
		return to_kernel(frame);
	if (!takes_host_frames(frame->link) || !parse_inner(frame, ethernet, &inner) || !admit(frame, &inner))
		return to_workers(frame);
	if (unlikely(locate(frame->fixed, source_of(ethernet), inner.vlan, here) != here))
		return to_workers(frame);

	u32 location = locate(frame->fixed, destination, inner.vlan, 0);

	if (unlikely(!location))
		return to_workers(frame);
	if (!(location & LOCATION_LOCAL)) {
		u32 bottom = bottom_label(frame, flow_of(frame, ethernet, &inner)), class = class_of(frame, &inner);

		clamp_mss(frame, &inner, 0, location);
		return push(frame, path_to(frame->fixed, location, bottom), location, class, bottom, COUNT_PUSHED);
	}
	if (unlikely(location == here))
		return drop(frame, DROP_SAME_PORT);
	return bridge(frame, &inner, location, COUNT_BRIDGED);
}

INLINE u32 label_class(u32 label)
{
	return (label & TRAFFIC_CLASS) >> TRAFFIC_CLASS_SHIFT;
}

INLINE int deliver(struct frame *frame, struct inner *inner, u32 port, u32 class, u32 action)
{
	u32 len = frame->len - TUNNEL_OVERHEAD;
	struct egress egress;

	stage(frame, STAGE_BRIDGE);
	if (!open_egress(frame, port, &egress) || len > link_mtu(egress.link) + inner->header_len ||
	    bpf_xdp_adjust_head(frame->ctx, TUNNEL_OVERHEAD))
		return to_workers(frame);
	return transmit(frame, &egress, len, class, action);
}

INLINE int pop(struct frame *frame, struct labels *labels, u32 top, u32 bottom)
{
	struct ethernet *ethernet = (void *)(labels + 1);
	struct inner inner;

	stage(frame, STAGE_POP);
	/* A fragment, a ping or a frame to inspect has bits set in its control word. */
	if (unlikely(labels->control) || !parse_inner(frame, ethernet, &inner))
		return to_workers(frame);

	u32 location = locate(frame->fixed, destination_of(ethernet), inner.vlan, 0);

	if (unlikely(!(location & LOCATION_LOCAL)))
		return to_workers(frame);
	clamp_mss(frame, &inner, TUNNEL_OVERHEAD, bottom >> 12);
	return deliver(frame, &inner, location, label_class(top), COUNT_POPPED);
}

INLINE int switch_to(struct frame *frame, struct ethernet *outer, struct next_hop_slot *hop, u64 neighbor, u32 action)
{
	struct labels *labels = (void *)(outer + 1);
	u32 top = be32(labels->egress);
	struct egress egress;

	stage(frame, STAGE_SWITCH);
	if (!open_egress(frame, neighbor >> 48, &egress) || frame->len > hop->mtu + sizeof(*outer))
		return to_workers(frame);
	set_addresses(outer, neighbor, frame->fixed->ports[egress.port].mac);
	labels->egress = be32(top - 1);
	mark_used(hop);
	return transmit(frame, &egress, frame->len, label_class(top), action);
}

INLINE int stream_from_core(struct frame *frame, struct ethernet *outer, u32 top, u32 bottom)
{
	struct labels *labels = (void *)(outer + 1);
	struct ethernet *ethernet = (void *)(labels + 1);
	u32 id = (READ_ONCE(frame->fixed->labels[(bottom >> 12) % LABELS]) >> 16) % MAX_NEXT_HOPS;
	struct next_hop_slot *upstream = &frame->fixed->next_hops[id];
	struct inner inner;

	stage(frame, STAGE_STREAM);
	if (labels->control || bottom & TRAFFIC_CLASS || (u8)top <= 1 || !id ||
	    READ_ONCE(upstream->link) != (source_of(outer) | (u64)frame->port << 48) || !parse_inner(frame, ethernet, &inner) ||
	    *(u16 *)ethernet != 0x3333 || ethernet->type == be16(ETH_SERVICE_TAG) || inner.type != be16(ETH_IPV6) ||
	    !is_stream(frame, inner.payload))
		return to_workers(frame);

	struct outlets outlets = outlets_of(frame->fixed, inner.vlan, inner.payload);
	u32 lane = (upstream->lane - 1u) % LANES;

	if (READ_ONCE(frame->fixed->lanes[lane]) == id)
		outlets.lanes &= ~(1ULL << lane);
	if (!needs_no_copy(outlets))
		return to_workers(frame);
	if (outlets.ports)
		return deliver(frame, &inner, position(outlets.ports), label_class(top), COUNT_MULTICAST);
	if (!outlets.lanes)
		return drop(frame, DROP_NO_LISTENER);

	struct next_hop_slot *hop = branch_in(frame->fixed, outlets.lanes);
	u64 neighbor = READ_ONCE(hop->link);

	return neighbor ? switch_to(frame, outer, hop, neighbor, COUNT_MULTICAST) : to_workers(frame);
}

/* Answers a neighbour's probe, however busy the daemon is. */
INLINE int echo(struct frame *frame, struct ethernet *outer)
{
	u8 *kind = (void *)(outer + 1);
	bool is_direct = link_has(frame->link, PORT_ECHO);

	if (outer->type != be16(ETH_WMRP) || !HAS(frame, kind) || *kind != WMRP_PROBE ||
	    !(is_direct || link_has(frame->link, PORT_TC_INGRESS)) ||
	    destination_of(outer) != frame->fixed->ports[frame->port].mac || source_of(outer) & MAC_GROUP_BIT)
		return to_kernel(frame);
	set_addresses(outer, source_of(outer), destination_of(outer));
	*kind = WMRP_ECHO;
	stage(frame, STAGE_ECHO);
	count(frame, COUNT_ECHOED);
	frame->egress = frame->port;
	if (is_direct)
		return XDP_TX;
	return to_queue(frame, link_ifindex(frame->link), CLASS_NETWORK_CONTROL, link_has(frame->link, PORT_ECHO_TO_PEER));
}

INLINE int from_core(struct frame *frame, struct ethernet *outer)
{
	struct labels *labels = (void *)(outer + 1);

	stage(frame, STAGE_TRANSIT);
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

	if (unlikely(top & BOTTOM_OF_STACK || !(bottom & BOTTOM_OF_STACK) || (bottom >> 12) - 1 >= MAX_NODE_ID))
		return to_workers(frame);
	if (unlikely(node > MAX_NODE_ID))
		return node == TREE_LABEL ? stream_from_core(frame, outer, top, bottom) : to_workers(frame);
	/* A ping is switched like data, until it reaches its node or its TTL ends. */
	if (unlikely(labels->control & be32(0xf0000000)) && (labels->control != be32(PING_CHANNEL) || (u8)top <= 1))
		return to_workers(frame);
	if (node == frame->fixed->node_id)
		return pop(frame, labels, top, bottom);
	if (unlikely((u8)top <= 1))
		return drop(frame, DROP_TTL_EXPIRED);

	struct next_hop_slot *hop = path_to(frame->fixed, node, bottom & ~TRAFFIC_CLASS);
	u64 neighbor = READ_ONCE(hop->link);

	if (unlikely(!neighbor))
		return drop(frame, DROP_UNKNOWN_NODE);
	/* A radio relays on another channel if it has a second link to the next node. */
	if (unlikely(neighbor >> 48 == frame->port)) {
		struct next_hop_slot *relay = &frame->fixed->next_hops[(READ_ONCE(hop->node) >> NODE_ID_BITS) % MAX_NEXT_HOPS];
		u64 relay_link = READ_ONCE(relay->link);

		if (relay_link) {
			hop = relay;
			neighbor = relay_link;
		}
	}
	return switch_to(frame, outer, hop, neighbor, COUNT_SWITCHED);
}
