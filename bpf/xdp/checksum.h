/* Finishing the checksum that a host behind a virtual port left to checksum offload. Such a host puts the
 * sum of the pseudo-header in the field. A finished checksum that happens to have that value comes out the
 * same again. */
#pragma once

#include "verdict.h"

/* The size of a buffer on the stack. Linux 6.12 and earlier give a whole chain of calls 512 bytes of
 * stack. */
#define CHECKSUM_STEP 128
#define CHECKSUM_MAX_LEN 65535
#define MAX_BUFFER_LEN 4096
#define BLOCK_LEN 128
/* The largest offset of a TCP or UDP header. It is used as a mask, to prove that bound to the verifier. */
#define MAX_HEADERS_LEN 0xff

INLINE u16 fold(u64 sum)
{
	sum = (sum & 0xffffffff) + (sum >> 32);
	sum = (sum & 0xffff) + (sum >> 16);
	sum = (sum & 0xffff) + (sum >> 16);
	return sum + (sum >> 16);
}

INLINE u64 add_words(u64 sum, u32 *words, u32 len)
{
	u64 other = 0;

#pragma unroll
	for (u32 i = 0; i < len / 4; i++) {
		if (i % 2)
			other += READ_ONCE(words[i]);
		else
			sum += READ_ONCE(words[i]);
		/* Otherwise the compiler loads all the words first, and runs out of registers. */
		opaque(sum);
		opaque(other);
	}
	return sum + other;
}

/* Sums `len` bytes from `offset` through a copy on the stack, which works in any of the frame's
 * buffers. Returns -1 if the frame is shorter. These functions are not static, so that the
 * verifier checks each once and not for each path to it. */
__attribute__((noinline)) int rb_sum_copied(struct xdp_md *ctx, u32 offset, u32 len)
{
	u64 block[CHECKSUM_STEP / 8];
	u32 sum = 0;

#pragma nounroll
	for (u32 done = 0; done <= CHECKSUM_MAX_LEN; done += CHECKSUM_STEP) {
		u64 step = len - done;

		opaque(step);
		if (step >= CHECKSUM_STEP) {
			if (bpf_xdp_load_bytes(ctx, offset + done, block, CHECKSUM_STEP))
				return -1;
			sum = bpf_csum_diff(0, 0, block, CHECKSUM_STEP, sum);
			continue;
		}
		__builtin_memset(block, 0, CHECKSUM_STEP);

		/* The verifier must see that the length is not 0, in the very register that is passed. */
		u64 last = step - 1;

		opaque(last);
		if (last < CHECKSUM_STEP - 1 && bpf_xdp_load_bytes(ctx, offset + done, block, last + 1))
			return -1;
		return fold((u32)bpf_csum_diff(0, 0, block, CHECKSUM_STEP, sum));
	}
	return -1;
}

/* Sums `len` bytes from `offset`, if they are fewer than a block and in the first buffer. Otherwise returns -1. */
__attribute__((noinline)) int rb_sum_rest(struct xdp_md *ctx, u32 offset, u32 len)
{
	void *end = (void *)(long)ctx->data_end;
	void *at = (void *)(long)ctx->data + (offset & (2 * MAX_BUFFER_LEN - 1));
	u64 sum = 0;

	if (len >= BLOCK_LEN)
		return -1;
#pragma unroll
	for (u32 step = BLOCK_LEN / 2; step; step /= 2) {
		if (!(len & step))
			continue;
		if (at + step > end)
			return -1;
		sum = step == 1 ? sum + *(u8 *)at : step == 2 ? sum + *(u16 *)at : add_words(sum, at, step);
		at += step;
	}
	return fold(sum);
}

/* Sums `len` bytes from `offset`. The bytes in the first buffer are read in place. */
__attribute__((noinline)) int rb_sum(struct xdp_md *ctx, u32 offset, u32 len)
{
	void *start = (void *)(long)ctx->data + (offset & MAX_HEADERS_LEN), *end = (void *)(long)ctx->data_end;
	u64 sum = 0;
	u32 done = 0;

#pragma nounroll
	for (; done < MAX_BUFFER_LEN && done + BLOCK_LEN <= len && start + done + BLOCK_LEN <= end; done += BLOCK_LEN)
		sum = add_words(sum, start + done, BLOCK_LEN);

	int rest = rb_sum_rest(ctx, offset + done, len - done);

	if (unlikely(rest < 0))
		rest = rb_sum_copied(ctx, offset + done, len - done);
	return rest < 0 ? -1 : fold(sum + rest);
}

/* Finishes the checksum of the TCP or UDP segment at `segment`, if it is unfinished. Returns false if the
 * segment is truncated, so that the workers handle it. */
INLINE bool finish_checksum(struct frame *frame, void *segment, u32 offset, u32 len, u8 protocol,
			    u64 address_sum)
{
	void *end = (void *)(long)frame->ctx->data_end;
	u16 *field;

	if (protocol == IP_TCP && len >= 20)
		field = segment + 16;
	else if (protocol == IP_UDP && len >= 8)
		field = segment + 6;
	else
		return true;
	if ((void *)(field + 1) > end)
		return false;
	if (*field != fold(address_sum + be16(protocol) + be16(len)))
		return true;

	int sum = rb_sum(frame->ctx, offset, len);

	if (sum < 0)
		return false;
	/* RFC 768: a UDP checksum of zero is sent as all ones. */
	*field = sum == 0xffff && protocol == IP_UDP ? 0xffff : ~sum;
	frame->finished_checksum = true;
	return true;
}

/* Calls finish_checksum for an IPv6 packet with no options, which starts at `offset` in the frame. */
INLINE bool finish_ipv6_checksum(struct frame *frame, struct ipv6 *ip, u32 offset)
{
	u64 sum = 0;

#pragma unroll
	for (int i = 0; i < 8; i++)
		sum += ip->addresses[i];
	return finish_checksum(frame, ip + 1, offset + sizeof(*ip), be16(ip->payload_len), ip->next_header, sum);
}
