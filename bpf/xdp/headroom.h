/* Making room for the tunnel's header in front of a frame.
 *
 * The room is usually taken from the frame's headroom, which costs nothing. But containers are
 * often joined by a Linux bridge. If a frame arrives from one with less than its full headroom,
 * a veth copies it into a new page before XDP sees it. Moving the frame up here is much cheaper. */
#pragma once

#include "verdict.h"

#define DEFAULT_MTU 1500
#define MOVE_STEP 128
#define MAX_MOVED_LEN 1536
/* The tunnel overhead, rounded up so that the words stay aligned. */
#define MOVE_DISTANCE 32

/* Moves the frame up by MOVE_DISTANCE. Returns false, with the frame as it was, if there is no
 * room behind it. Not static, so that the verifier checks it once. */
__attribute__((noinline)) int rb_move_up(struct xdp_md *ctx, u32 len)
{
	u32 rounded = (len + MOVE_STEP - 1) & -MOVE_STEP;

	if (rounded > MAX_MOVED_LEN || bpf_xdp_adjust_tail(ctx, rounded - len + MOVE_DISTANCE))
		return false;

	void *data = (void *)(long)ctx->data, *end = (void *)(long)ctx->data_end;

#pragma unroll
	for (int at = MAX_MOVED_LEN - MOVE_STEP; at >= 0; at -= MOVE_STEP) {
		volatile u64 *from = data + at, *to = data + at + MOVE_DISTANCE;

		if ((void *)to + MOVE_STEP > end)
			continue;
#pragma unroll
		for (int i = MOVE_STEP / 8 - 1; i >= 0; i--)
			to[i] = from[i];
	}
	bpf_xdp_adjust_tail(ctx, len - rounded);
	return true;
}

/* Guesses whether the path to `node` crosses a Linux bridge. A bridge with the default MTU leaves the path
 * without room for the tunnel. */
INLINE bool may_cross_bridge(u32 node)
{
	u32 mtu = path_mtu(node);

	return mtu && mtu < DEFAULT_MTU + TUNNEL_OVERHEAD;
}

/* Only a frame from a veth to a veth is moved, and only if its checksum has just brought it into the cache. */
INLINE bool make_room(struct frame *frame, struct egress *egress, u32 node)
{
	bool has_moved = unlikely(frame->finished_checksum) && link_has(egress->link, PORT_VIRTUAL | PORT_REDIRECT) &&
			 !frame->spans_buffers && may_cross_bridge(node) && rb_move_up(frame->ctx, frame->len);

	return !bpf_xdp_adjust_head(frame->ctx, (has_moved ? MOVE_DISTANCE : 0) - TUNNEL_OVERHEAD);
}
