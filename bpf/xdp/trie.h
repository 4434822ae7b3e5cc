/* Longest prefix match. fib/src/trie describes the structure. */
#pragma once

#include "tables.h"

#define TRIE_ROOT_DEPTH 2

INLINE struct trie_line *trie_line(u32 number)
{
	struct trie_line *line = bpf_map_lookup_elem(&rb_trie, &number);

	if (likely(line))
		return line;
	u32 zero = 0;
	void *trie_overflow = bpf_map_lookup_elem(&rb_overflow, &zero);

	number -= TRIE_FIRST_LINES;
	return trie_overflow ? bpf_map_lookup_elem(trie_overflow, &number) : 0;
}

INLINE u32 trie_word(u32 index)
{
	struct trie_line *line = trie_line(index / TRIE_LINE_WORDS);

	return likely(line) ? READ_ONCE(line->words[index % TRIE_LINE_WORDS]) : 0;
}

/* Population count. BPF has no instruction for this. */
INLINE u32 count_ones(u32 bits)
{
	bits -= bits >> 1 & 0x55555555;
	bits = (bits & 0x33333333) + (bits >> 2 & 0x33333333);
	return ((bits + (bits >> 4)) & 0x0f0f0f0f) * 0x01010101 >> 24;
}

/* Returns the route for an address, given as its two halves lie in a packet.
 * Not static, so that the verifier checks it once and not for each path to it. */
__attribute__((noinline)) int rb_lookup(u64 first, u64 second)
{
	u32 entry = trie_word(be16(first));
	u32 depth = TRIE_ROOT_DEPTH;

#pragma nounroll
	for (int level = TRIE_ROOT_DEPTH; level < 16 && entry & TRIE_POINTER; level++) {
		u32 number = entry & ~(TRIE_POINTER | TRIE_GUARD);
		struct trie_line *line = trie_line(number);

		if (unlikely(!line))
			return 0;
		if (unlikely(entry & TRIE_GUARD)) {
			u64 *prefix = (u64 *)line->words, *mask = (u64 *)&line->words[GUARD_MASK];

			entry = ((first ^ prefix[0]) & mask[0]) | ((second ^ prefix[1]) & mask[1]) ?
					line->words[GUARD_MISS] : line->words[GUARD_HIT];
			depth = line->words[GUARD_LEN] / 8;
			continue;
		}
		u32 byte = (u8)((depth < 8 ? first : second) >> depth % 8 * 8);
		/* For a byte, this is division by 24. */
		u32 part = byte * 171 >> 12, header = line->words[part % TRIE_LINE_WORDS];
		u32 runs = (header >> NODE_PART) + count_ones(header << (31 - (byte - part * NODE_PART)));

		entry = trie_word(number * TRIE_LINE_WORDS + NODE_ENTRIES - 1 + runs);
		depth++;
	}
	return entry;
}
