/* A terminal's frame: whether XDP may forward it, its class and its flow. This mirrors
 * classify.rs, guard.rs and flow.rs in dataplane/src/pipeline. */
#pragma once

#include "checksum.h"
#include "verdict.h"

#define DHCP_SERVER_PORT 67
#define DHCP_CLIENT_PORT 68
#define DHCPV6_CLIENT_PORT 546
#define FIRST_ETHER_TYPE 0x600
/* The ICMPv6 types from MLD's Query to neighbour discovery's Redirect. */
#define FIRST_SNOOPED_TYPE 130
#define LAST_SNOOPED_TYPE 137

/* A terminal's frame, parsed past its VLAN tag. */
struct inner {
	u64 vlan;
	u32 priority;
	u16 type;
	u32 header_len;
	void *payload;
};

INLINE bool parse_inner(struct frame *frame, struct ethernet *ethernet, struct inner *inner)
{
	struct tag *tag = (void *)(ethernet + 1);

	if (!HAS(frame, ethernet))
		return false;
	*inner = (struct inner){ 0, 0, ethernet->type, sizeof(*ethernet), tag };
	if (likely(!is_tag(inner->type)))
		return true;
	if (!HAS(frame, tag))
		return false;
	*inner = (struct inner){
		be16(tag->control) & VLAN_ID, be16(tag->control) >> VLAN_PRIORITY_SHIFT,
		tag->type, sizeof(*ethernet) + sizeof(*tag), tag + 1,
	};
	return !is_tag(inner->type);
}

/* Whether XDP may forward this IPv4 packet without the workers. If so, its checksum is finished. */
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
	       finish_checksum(frame, ports, inner->header_len + sizeof(*ip), be16(ip->total_len) - sizeof(*ip),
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
		return *payload < FIRST_SNOOPED_TYPE || *payload > LAST_SNOOPED_TYPE;
	if (unlikely(link_has(frame->link, PORT_UNTRUSTED)) && ip->next_header != IP_TCP) {
		u16 *ports = (void *)payload;

		if (ip->next_header != IP_UDP || !HAS(frame, ports + 1) || ports[1] == be16(DHCPV6_CLIENT_PORT))
			return false;
	}
	return !link_has(frame->link, PORT_VIRTUAL) || finish_ipv6_checksum(frame, ip, inner->header_len);
}

INLINE bool admit(struct frame *frame, struct inner *inner)
{
	if (inner->type == be16(ETH_IPV4))
		return admit_ipv4(frame, inner);
	if (inner->type == be16(ETH_IPV6))
		return admit_ipv6(frame, inner);
	if (link_has(frame->link, PORT_UNTRUSTED) && be16(inner->type) < FIRST_ETHER_TYPE)
		return false;
	return inner->type != be16(ETH_ARP) && inner->type != be16(ETH_MPLS) && inner->type != be16(ETH_WMRP);
}

/* The frame's traffic class. This mirrors wire/src/qos.rs. */
INLINE u32 class_of(struct frame *frame, struct inner *inner)
{
	struct { u8 first, second; } *ip = inner->payload;
	u32 class = inner->priority;

	if (likely(!class) && HAS(frame, ip)) {
		if (inner->type == be16(ETH_IPV4))
			class = ip->second >> 5;
		else if (inner->type == be16(ETH_IPV6))
			class = ip->first >> 1 & 7;
	}
	return permitted_class(frame, class);
}

INLINE bool has_ports(u8 protocol)
{
	return protocol == IP_TCP || protocol == IP_UDP;
}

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
