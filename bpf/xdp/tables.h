/* The forwarding tables, read-only but for the marks on entries in use.
 * fib/src/layout.rs defines them, and says why no lock is needed. */
#pragma once

#include "constants.h"
#include "kernel.h"

struct port_slot {
	u64 link;
	u64 mac;
};

struct next_hop_slot {
	u64 link;
	u16 mtu;
	u8 used;
	u8 lane;
	u32 node;
};

struct stream_slot {
	u64 key;
	u64 ports;
	u64 lanes;
};

struct terminal_slot {
	u64 key;
	u32 location;
	u32 seen;
};

struct fixed {
	u32 version;
	u64 watched_ports;
	u32 node_id;
	u32 terminal_shift;
	u64 seed;
	u64 by_ifindex[IFINDEX_BUCKETS + MAX_PORTS];
	struct port_slot ports[MAX_PORTS];
	struct next_hop_slot next_hops[MAX_NEXT_HOPS];
	u64 by_address[NEIGHBOR_BUCKETS + NEIGHBOR_WINDOW];
	u64 path_sets[MAX_PATH_SETS];
	u64 tree[MAX_NEXT_HOPS / 64];
	u16 lanes[LANES];
	u64 zones[16];
	u32 channels[CHANNEL_BUCKETS];
	struct stream_slot streams[STREAM_BUCKETS + STREAM_WINDOW];
	u32 labels[LABELS];
};

struct path_mtus {
	u16 by_node[LABELS];
};

struct trunks {
	u64 by_vlan[VLAN_IDS];
};

struct adjacency_slot {
	u64 link;
	u64 used;
};

struct group_slot {
	u64 count;
	u16 members[MAX_PATHS];
};

struct routing {
	u64 local_filter[LOCAL_FILTER_WORDS];
	struct adjacency_slot adjacencies[MAX_ADJACENCIES];
	struct group_slot groups[MAX_GROUPS];
};

struct trie_line {
	u32 words[TRIE_LINE_WORDS];
};

struct counters {
	u64 ports[MAX_PORTS][COUNTER_SLOTS];
};

struct report {
	u64 nanoseconds;
	u64 stages;
	u32 len;
	u32 missed;
	u16 port;
	u16 egress;
	u16 outcome;
	u16 is_leaving;
};

#include "layout_checks.h"

/* The loader sets the length of the arrays whose size is configured. */
#define SHARED_ARRAY(name, entry) \
	struct { \
		MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY); \
		MAP_NUMBER(map_flags, BPF_F_MMAPABLE); \
		MAP_NUMBER(max_entries, 1); \
		MAP_TYPE(key, u32); \
		MAP_TYPE(value, entry); \
	} name SEC(".maps")

SHARED_ARRAY(rb_fixed, struct fixed);
SHARED_ARRAY(rb_terminals, struct terminal_slot);
SHARED_ARRAY(rb_path_mtus, struct path_mtus);
SHARED_ARRAY(rb_trunks, struct trunks);
SHARED_ARRAY(rb_routing, struct routing);
SHARED_ARRAY(rb_trie, struct trie_line);

/* Holds an array of the lines from TRIE_FIRST_LINES on, once they are needed. */
struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY_OF_MAPS);
	MAP_NUMBER(max_entries, 1);
	MAP_NUMBER(key_size, 4);
	MAP_NUMBER(value_size, 4);
	struct {
		MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY);
		MAP_NUMBER(map_flags, BPF_F_MMAPABLE | BPF_F_INNER_MAP);
		MAP_NUMBER(max_entries, 1);
		MAP_NUMBER(key_size, 4);
		MAP_NUMBER(value_size, sizeof(struct trie_line));
	} *values[];
} rb_overflow SEC(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	MAP_NUMBER(max_entries, 1);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct counters);
} rb_counters SEC(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_XSKMAP);
	MAP_NUMBER(max_entries, MAX_PORTS * MAX_QUEUES);
	MAP_NUMBER(key_size, 4);
	MAP_NUMBER(value_size, 4);
} rb_sockets SEC(".maps");

/* The loader sets the number of CPUs. prepare_new_buffer in verdict.h says what this map is for. */
struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_CPUMAP);
	MAP_NUMBER(max_entries, 1);
	MAP_NUMBER(key_size, 4);
	MAP_NUMBER(value_size, 8);
} rb_cpus SEC(".maps");

#define NO_PORT MAX_PORTS

INLINE u32 link_ifindex(u64 link) { return link; }
INLINE u32 link_mtu(u64 link) { return (u16)(link >> 32); }
INLINE bool link_has(u64 link, u64 flags) { return (link >> 48 & flags) == flags; }

/* Whether XDP may forward the frames of hosts that arrive on the port. */
INLINE bool takes_host_frames(u64 link)
{
	return (link >> 48 & (PORT_SHORTCUTS | PORT_OFFLOADED)) == PORT_SHORTCUTS;
}

INLINE u64 mix(u64 hash, u64 word)
{
	hash = (hash ^ word) * HASH_MULTIPLIER;
	return hash << 32 | hash >> 32;
}

/* A seeded hash. Use its high bits, which are mixed best. */
INLINE u64 hash_of(struct fixed *fixed, u64 word)
{
	u64 hash = (word ^ fixed->seed) * HASH_MULTIPLIER;

	return (hash ^ hash >> 32) * HASH_MULTIPLIER;
}

INLINE u32 find_port(struct fixed *fixed, u32 ifindex)
{
	u64 *window = &fixed->by_ifindex[ifindex % IFINDEX_BUCKETS];

#pragma nounroll
	for (u32 i = 0; i < MAX_PORTS; i++) {
		u64 entry = READ_ONCE(window[i]);

		if (likely((u32)entry == ifindex))
			return (entry >> 32) % MAX_PORTS;
	}
	return NO_PORT;
}

INLINE bool is_neighbor(struct fixed *fixed, u64 port, u64 mac)
{
	u64 key = mac | port << 48;
	u64 *window = &fixed->by_address[(hash_of(fixed, key) >> 32) % NEIGHBOR_BUCKETS];

#pragma nounroll
	for (u32 i = 0; i < NEIGHBOR_WINDOW; i++) {
		if (likely(READ_ONCE(window[i]) % (1ULL << NEIGHBOR_KEY_BITS) == key))
			return key != 0;
	}
	return false;
}

/* The next hop to `node`, or an empty slot if there is no path. `bottom` is the frame's bottom label. */
INLINE struct next_hop_slot *path_to(struct fixed *fixed, u32 node, u32 bottom)
{
	u64 set = READ_ONCE(fixed->path_sets[READ_ONCE(fixed->labels[node % LABELS]) % MAX_PATH_SETS]);
	u64 count = set >> 60;

	if (count > 1)
		set >>= ((hash_of(fixed, bottom) >> 32) * count >> 32) * NEXT_HOP_BITS;
	return &fixed->next_hops[set % MAX_NEXT_HOPS];
}

/* Returns the terminal's location, or 0. If the location equals `sender`, the terminal is marked as
 * seen. */
INLINE u32 locate(struct fixed *fixed, u64 mac, u64 vlan, u32 sender)
{
	u64 key = mac | vlan << 48 | TERMINAL_IN_USE;
	u32 first = hash_of(fixed, key) >> fixed->terminal_shift;

#pragma nounroll
	for (u32 i = 0; i < TERMINAL_WINDOW; i++) {
		u32 index = first + i;
		struct terminal_slot *slot = bpf_map_lookup_elem(&rb_terminals, &index);

		if (unlikely(!slot))
			return 0;
		if (unlikely(READ_ONCE(slot->key) != key))
			continue;
		u32 location = READ_ONCE(slot->location);

		if (unlikely(READ_ONCE(slot->key) != key))
			return 0;
		if (sender && location == sender && unlikely(!slot->seen))
			slot->seen = 1;
		return location;
	}
	return 0;
}

/* The smallest link MTU on the way to a node, or 0 if it is not known. */
INLINE u32 path_mtu(u32 node)
{
	u32 zero = 0;
	struct path_mtus *mtus = bpf_map_lookup_elem(&rb_path_mtus, &zero);

	return mtus ? READ_ONCE(mtus->by_node[node % LABELS]) : 0;
}
