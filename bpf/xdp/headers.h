/* Packet formats. Multi-byte fields are in network order. */
#pragma once

#include "kernel.h"

#define ETH_IPV4 0x0800
#define ETH_ARP 0x0806
#define ETH_WMRP 0x1234
#define ETH_CUSTOMER_TAG 0x8100
#define ETH_IPV6 0x86dd
#define ETH_MPLS 0x8847
#define ETH_SERVICE_TAG 0x88a8

#define IP_HOP_BY_HOP 0
#define IP_TCP 6
#define IP_UDP 17
#define IP_ICMPV6 58
#define IP_DESTINATION_OPTIONS 60

#define BOTTOM_OF_STACK 0x100
#define TRAFFIC_CLASS 0xe00
#define TRAFFIC_CLASS_SHIFT 9

#define VLAN_ID 0xfff
#define VLAN_PRIORITY_SHIFT 13

struct ethernet {
	u8 destination[6];
	u8 source[6];
	u16 type;
};

struct tag {
	u16 control;
	u16 type;
};

/* What follows the outer Ethernet header on the core. */
struct labels {
	u32 egress;
	u32 ingress;
	u32 control;
};

struct ipv4 {
	u8 version_and_len;
	u8 service;
	u16 total_len;
	u16 id;
	u16 fragment;
	u8 ttl;
	u8 protocol;
	u16 checksum;
	u32 addresses[2];
};

struct ipv6 {
	u32 version_and_flow;
	u16 payload_len;
	u8 next_header;
	u8 hop_limit;
	u32 addresses[8];
};

/* Addresses are held in the low 48 bits of a word, as they lie in memory. */
#define MAC_MASK 0xffffffffffffULL
#define MAC_GROUP_BIT 1

/* Reads 8 bytes with one load. If the compiler knew how the bytes are aligned, it would use several. */
INLINE u64 word_at(const void *bytes)
{
	return *(const u64 *)bytes;
}

INLINE u64 destination_of(const struct ethernet *frame)
{
	return word_at(frame->destination) & MAC_MASK;
}

INLINE u64 source_of(const struct ethernet *frame)
{
	return word_at(frame->source) & MAC_MASK;
}

INLINE void set_addresses(struct ethernet *frame, u64 destination, u64 source)
{
	*(u64 *)frame = (destination & MAC_MASK) | source << 48;
	((u32 *)frame)[2] = source >> 16;
}

INLINE bool is_tag(u16 type)
{
	return type == be16(ETH_CUSTOMER_TAG) || type == be16(ETH_SERVICE_TAG);
}

INLINE bool has_options(const struct ipv6 *ip)
{
	return ip->next_header == IP_HOP_BY_HOP || ip->next_header == IP_DESTINATION_OPTIONS;
}
