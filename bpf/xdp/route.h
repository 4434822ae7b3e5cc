/* IPv6 on a routed port. This mirrors dataplane/src/pipeline/route.rs. Only this program can give a frame
 * to the kernel, so it picks out the host's packets even when the workers forward everything. */
#pragma once

#include "checksum.h"
#include "stream.h"
#include "trie.h"
#include "verdict.h"

#define FLOW_LABEL be32(0x000fffff)

/* An IPv6 address, as its halves lie in memory. */
struct address {
	u64 first;
	u64 second;
};

/* Whether the address is multicast or link-local. */
INLINE bool stays_on_link(struct address address)
{
	return (u8)address.first == 0xff || (address.first & 0xc0ff) == 0x80fe;
}

/* Whether the address is in ::/64, as the unspecified, loopback and IPv4-mapped addresses are. */
INLINE bool is_special(struct address address)
{
	return !address.first;
}

INLINE u32 flow_hash(struct frame *frame, struct ipv6 *ip)
{
	u64 *addresses = (u64 *)ip->addresses, hash = frame->fixed->seed;
	u32 *ports = (void *)(ip + 1), flow = ip->version_and_flow & FLOW_LABEL;

	if (!flow && (ip->next_header == IP_TCP || ip->next_header == IP_UDP) && HAS(frame, ports))
		flow = *ports;
#pragma unroll
	for (int i = 0; i < 4; i++)
		hash = mix(hash, addresses[i]);
	return mix(mix(hash, flow), 0);
}

INLINE u32 routed_class(struct frame *frame, struct ipv6 *ip)
{
	return permitted_class(frame, *(u8 *)ip >> 1 & 7);
}

INLINE int route_stream(struct frame *frame, struct ethernet *ethernet, struct routing *routing)
{
	struct ipv6 *ip = (void *)(ethernet + 1);
	u64 here = 1ULL << frame->port;
	struct egress egress;

	/* The port's packet socket gives the workers a copy of what goes to the kernel. */
	if (ethernet->type != be16(ETH_IPV6) || !routing || !is_stream(frame, ip) || host_may_listen(ip))
		return to_kernel(frame);

	u64 zone = READ_ONCE(frame->fixed->zones[scope_of(ip)]);
	struct address source = { word_at(&ip->addresses[0]), word_at(&ip->addresses[2]) };

	if (!(zone & here))
		return to_kernel(frame);
	if (!takes_host_frames(frame->link) || be16(ip->payload_len) + sizeof(*ethernet) + sizeof(*ip) > frame->len ||
	    stays_on_link(source) || is_special(source) || ip->hop_limit <= 1)
		return to_workers(frame);

	u64 ports = outlets_of(frame->fixed, ROUTED_DOMAIN, ip).ports & zone & ~here;

	if (!ports)
		return drop(frame, DROP_NO_LISTENER);
	if (!is_single(ports))
		return to_workers(frame);

	struct group_slot *group = &routing->groups[(u32)rb_lookup(source.first, source.second) % MAX_GROUPS];
	u64 back = READ_ONCE(routing->adjacencies[READ_ONCE(group->members[0]) % MAX_ADJACENCIES].link);
	bool reverse_path = back >> 56 >= ADJACENCY_ON_LINK ? (u8)(back >> 48) == frame->port : !back && is_upstream(frame);

	if (!reverse_path || (link_has(frame->link, PORT_VIRTUAL) && !finish_ipv6_checksum(frame, ip, sizeof(*ethernet))))
		return to_workers(frame);
	if (!open_egress(frame, position(ports), &egress) || frame->len > link_mtu(egress.link) + sizeof(*ethernet))
		return to_workers(frame);
	ip->hop_limit--;
	set_addresses(ethernet, 0x3333 | (u64)ip->addresses[7] << 16, frame->fixed->ports[egress.port].mac);
	return transmit(frame, &egress, frame->len, routed_class(frame, ip), COUNT_MULTICAST);
}

INLINE int from_routed(struct frame *frame, struct ethernet *ethernet)
{
	struct ipv6 *ip = (void *)(ethernet + 1);
	u32 zero = 0;
	struct routing *routing = bpf_map_lookup_elem(&rb_routing, &zero);
	struct egress egress;

	if (unlikely(destination_of(ethernet) != frame->fixed->ports[frame->port].mac)) {
		if (destination_of(ethernet) & MAC_GROUP_BIT)
			return route_stream(frame, ethernet, routing);
		return destination_of(ethernet) ? to_kernel(frame) : drop(frame, DROP_NOT_FOR_US);
	}
	if (unlikely(ethernet->type != be16(ETH_IPV6) || !routing))
		return to_kernel(frame);
	if (!HAS(frame, ip))
		return frame->spans_buffers ? to_kernel(frame) : drop(frame, DROP_MALFORMED);

	struct address source = { word_at(&ip->addresses[0]), word_at(&ip->addresses[2]) };
	struct address destination = { word_at(&ip->addresses[4]), word_at(&ip->addresses[6]) };
	bool shortcuts = takes_host_frames(frame->link);

	if (unlikely(stays_on_link(destination)))
		return to_kernel(frame);
	if (!shortcuts && !may_be_local(routing, destination.first, destination.second))
		return to_workers(frame);

	struct group_slot *group = &routing->groups[(u32)rb_lookup(destination.first, destination.second) % MAX_GROUPS];
	u64 count = READ_ONCE(group->count);
	u32 member = count > 1 ? flow_hash(frame, ip) * count >> 32 : 0;
	struct adjacency_slot *adjacency = &routing->adjacencies[READ_ONCE(group->members[member % MAX_PATHS]) % MAX_ADJACENCIES];
	u64 neighbor = READ_ONCE(adjacency->link);

	if (unlikely(neighbor >> 56 == ADJACENCY_LOCAL))
		return to_kernel(frame);
	if (unlikely(!shortcuts || *(u8 *)ip >> 4 != 6 || be16(ip->payload_len) + sizeof(*ethernet) + sizeof(*ip) > frame->len ||
		     stays_on_link(source) || is_special(source) || is_special(destination)))
		return to_workers(frame);
	if (unlikely(neighbor >> 56 == ADJACENCY_BLACKHOLE))
		return drop(frame, DROP_BLACKHOLE);
	if (unlikely(neighbor >> 56 != ADJACENCY_NEIGHBOR || ip->hop_limit <= 1))
		return to_workers(frame);
	if (link_has(frame->link, PORT_VIRTUAL) && (has_options(ip) || !finish_ipv6_checksum(frame, ip, sizeof(*ethernet))))
		return to_workers(frame);
	if (!open_egress(frame, neighbor >> 48, &egress) || frame->len > link_mtu(egress.link) + sizeof(*ethernet))
		return to_workers(frame);

	if (unlikely(!adjacency->used))
		adjacency->used = 1;
	ip->hop_limit--;
	set_addresses(ethernet, neighbor, frame->fixed->ports[egress.port].mac);
	return transmit(frame, &egress, frame->len, routed_class(frame, ip), COUNT_ROUTED);
}
