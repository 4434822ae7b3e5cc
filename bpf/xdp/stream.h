/* Multicast lookup. XDP forwards the streams that need one copy, and dataplane/src/pipeline/stream.rs
 * replicates the others. */
#pragma once

#include "verdict.h"

#define LINK_LOCAL_SCOPE 2

struct outlets {
	u64 ports;
	u64 lanes;
};

INLINE u32 scope_of(struct ipv6 *ip)
{
	return ((u8 *)ip->addresses)[17] & 0xf;
}

/* Whether a packet is to a group wider than the link, and cannot be taken for MLD. */
INLINE bool is_stream(struct frame *frame, struct ipv6 *ip)
{
	return HAS(frame, ip) && *(u8 *)ip >> 4 == 6 && ((u8 *)ip->addresses)[16] == 0xff &&
	       scope_of(ip) > LINK_LOCAL_SCOPE && !has_options(ip) && ip->next_header != IP_ICMPV6;
}

/* Returns the slot with this hash, or -1. Not static, so that the verifier checks it once. */
__attribute__((noinline)) int rb_find_stream(u64 hash)
{
	u32 zero = 0, first = (hash >> 32) % STREAM_BUCKETS;
	struct fixed *fixed = bpf_map_lookup_elem(&rb_fixed, &zero);

	if (!fixed)
		return -1;
#pragma nounroll
	for (u32 i = 0; i < STREAM_WINDOW; i++) {
		u64 key = READ_ONCE(fixed->streams[first + i].key);

		if (key == (hash | STREAM_IN_USE))
			return first + i;
		if (!key)
			break;
	}
	return -1;
}

INLINE u64 address_hash(struct fixed *fixed, u64 hash, u32 *address)
{
	return hash_of(fixed, hash_of(fixed, hash ^ word_at(address)) ^ word_at(address + 2));
}

INLINE struct outlets outlets_of(struct fixed *fixed, u64 domain, struct ipv6 *ip)
{
	u64 domain_hash = hash_of(fixed, domain), group_hash = address_hash(fixed, domain_hash, &ip->addresses[4]);
	u64 hash = 0, place = (u32)-1;

	if (READ_ONCE(fixed->channels[(group_hash >> 32) % CHANNEL_BUCKETS]))
		place = (u32)rb_find_stream(hash = address_hash(fixed, group_hash, ip->addresses));
	if ((int)place < 0)
		place = (u32)rb_find_stream(hash = group_hash);
	if ((int)place < 0)
		place = (u32)rb_find_stream(hash = domain_hash);
	opaque(place);
	if (place >= STREAM_BUCKETS + STREAM_WINDOW)
		return (struct outlets){};

	struct stream_slot *slot = &fixed->streams[place];
	struct outlets outlets = { READ_ONCE(slot->ports), READ_ONCE(slot->lanes) };

	return READ_ONCE(slot->key) == (hash | STREAM_IN_USE) ? outlets : (struct outlets){};
}

INLINE bool is_upstream(struct frame *frame)
{
	u64 place = (u32)rb_find_stream(hash_of(frame->fixed, ROUTED_DOMAIN));

	opaque(place);
	return place < STREAM_BUCKETS + STREAM_WINDOW && frame->fixed->streams[place].ports >> frame->port & 1;
}

INLINE bool is_single(u64 bits)
{
	return !(bits & (bits - 1));
}

/* The position of the one bit that is set. BPF has no instruction for this. */
INLINE u32 position(u64 bit)
{
	bit -= 1;
	bit -= bit >> 1 & 0x5555555555555555;
	bit = (bit & 0x3333333333333333) + (bit >> 2 & 0x3333333333333333);
	return (((bit + (bit >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56) % 64;
}

/* Whether an address, given as its halves lie in memory, may be the host's or one of its groups. */
INLINE bool may_be_local(struct routing *routing, u64 first, u64 second)
{
	u32 bit = ((first ^ second) * HASH_MULTIPLIER >> 48) % (LOCAL_FILTER_WORDS * 64);

	return READ_ONCE(routing->local_filter[bit / 64]) >> bit % 64 & 1;
}

INLINE bool host_may_listen(struct ipv6 *ip)
{
	u32 zero = 0;
	struct routing *routing = bpf_map_lookup_elem(&rb_routing, &zero);

	return !routing || may_be_local(routing, word_at(&ip->addresses[4]), word_at(&ip->addresses[6]));
}
