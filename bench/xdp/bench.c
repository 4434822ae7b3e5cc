// SPDX-License-Identifier: MIT OR Apache-2.0
/* The benchmark's XDP programs: the tester, and three forwarders to compare with. */

#include "../../bpf/xdp/headers.h"

#define HEAD_WORDS 5
#define TEST_PROTOCOL 253
#define DESTINATIONS 65536
#define LATENCY_BUCKETS 16384
#define LATENCY_STEP_NS 100
/* The offset of the IPv6 destination. The 8 bytes after the address are the XOR of its halves. */
#define DESTINATION_AT 38
/* In 16-bit words: the end of each Ethernet address, and where the IPv6 destination repeats it. */
#define TO_TERMINAL 2
#define FROM_TERMINAL 5
#define TO_TERMINAL_COPY 25
#define FROM_TERMINAL_COPY 26

char LICENSE[] SEC("license") = "Dual MIT/GPL";

static long (*const bpf_fib_lookup)(void *ctx, void *query, int len, u32 flags) = (void *)69;

/* src/programs.rs has the same structure, and says what the fields mean. */
struct state {
	u64 egress;
	u64 marker;
	u64 send[HEAD_WORDS];
	u64 expect[HEAD_WORDS];
	u64 mask[HEAD_WORDS];
	u64 many_terminals;
	u64 looping;
	u64 timing;
	u64 sent_at;
	u64 right;
	u64 wrong;
	u64 bytes;
	u64 absorbed;
	u64 latency[LATENCY_BUCKETS];
	u64 destinations[DESTINATIONS][2];
};

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_ARRAY);
	MAP_NUMBER(map_flags, BPF_F_MMAPABLE);
	MAP_NUMBER(max_entries, 1);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct state);
} bench_state SEC(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_XSKMAP);
	MAP_NUMBER(max_entries, 1);
	MAP_NUMBER(key_size, 4);
	MAP_NUMBER(value_size, 4);
} bench_socket SEC(".maps");

INLINE struct state *get_state(void)
{
	u32 zero = 0;

	return bpf_map_lookup_elem(&bench_state, &zero);
}

/* Checks and counts a test frame, and while the loop runs sends it round again as the next. */
SEC("xdp")
int tester(struct xdp_md *ctx)
{
	u64 *head = (void *)(long)ctx->data, differ = 0;
	u64 *address = (void *)head + DESTINATION_AT;
	u16 *words = (void *)head;
	void *end = (void *)(long)ctx->data_end;
	struct state *state = get_state();

	if (!state || (void *)(address + 3) > end || ((struct ethernet *)head)->type != state->marker ||
	    (state->marker == be16(ETH_IPV6) && ((u8 *)head)[20] != TEST_PROTOCOL))
		return XDP_PASS;
#pragma unroll
	for (int i = 0; i < HEAD_WORDS; i++)
		differ |= (head[i] ^ state->expect[i]) & state->mask[i];
	if (state->many_terminals)
		differ |= (words[TO_TERMINAL] ^ words[TO_TERMINAL_COPY]) | (words[FROM_TERMINAL] ^ words[FROM_TERMINAL_COPY]);
	if (differ || (word_at(address) ^ word_at(address + 1)) != word_at(address + 2)) {
		__sync_fetch_and_add(&state->wrong, 1);
		return XDP_DROP;
	}
	if (!READ_ONCE(state->looping)) {
		__sync_fetch_and_add(&state->absorbed, 1);
		return XDP_DROP;
	}
	if (state->timing) {
		u64 now = bpf_ktime_get_ns(), bucket = (now - state->sent_at) / LATENCY_STEP_NS;

		if (bucket >= LATENCY_BUCKETS)
			bucket = LATENCY_BUCKETS - 1;
		opaque(bucket);
		if (state->sent_at && bucket < LATENCY_BUCKETS)
			state->latency[bucket]++;
		state->sent_at = now;
	}
	u64 *next = state->destinations[state->right++ % DESTINATIONS];

	state->bytes += end - (void *)head;
#pragma unroll
	for (int i = 0; i < HEAD_WORDS; i++)
		head[i] = (head[i] & ~state->mask[i]) | (state->send[i] & state->mask[i]);
	address[0] = next[0];
	address[1] = next[1];
	address[2] = next[0] ^ next[1];
	if (state->many_terminals) {
		words[TO_TERMINAL] = words[TO_TERMINAL_COPY];
		words[FROM_TERMINAL] = words[FROM_TERMINAL_COPY];
	}
	return bpf_redirect(state->egress, 0);
}

/* The upper bound for XDP: this program does not even read the frame. */
SEC("xdp")
int bare_redirect(struct xdp_md *ctx)
{
	struct state *state = get_state();

	return state ? bpf_redirect(state->egress, 0) : XDP_DROP;
}

/* The upper bound for AF_XDP: every frame goes to the socket. */
SEC("xdp")
int to_socket(struct xdp_md *ctx)
{
	return bpf_redirect_map(&bench_socket, 0, XDP_DROP);
}

/* struct bpf_fib_lookup */
struct fib_query {
	u8 family;
	u8 protocol;
	u16 ports[2];
	u16 len;
	u32 ifindex;
	u32 flow;
	u32 addresses[8];
	u32 vlan;
	u8 source_mac[6];
	u8 destination_mac[6];
};

/* XDP forwarding by the kernel's routes. */
SEC("xdp")
int kernel_fib(struct xdp_md *ctx)
{
	struct ethernet *frame = (void *)(long)ctx->data;
	struct ipv6 *ip = (void *)(frame + 1);

	if ((void *)(ip + 1) > (void *)(long)ctx->data_end || frame->type != be16(ETH_IPV6) || ip->hop_limit <= 1)
		return XDP_PASS;

	struct fib_query query = { .family = 10, .protocol = ip->next_header, .ifindex = ctx->ingress_ifindex };

	__builtin_memcpy(query.addresses, ip->addresses, sizeof(query.addresses));
	if (bpf_fib_lookup(ctx, &query, sizeof(query), 0))
		return XDP_PASS;
	ip->hop_limit--;
	__builtin_memcpy(frame->destination, query.destination_mac, 6);
	__builtin_memcpy(frame->source, query.source_mac, 6);
	return bpf_redirect(query.ifindex, 0);
}
