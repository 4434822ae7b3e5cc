// SPDX-License-Identifier: MIT OR Apache-2.0
/* The XDP program's entry: find the port, count the frame, and dispatch by the port's role. */

#include "mesh.h"
#include "route.h"
#include "watch.h"

/* The kernel's name for MIT, which it counts as compatible with the GPL. */
char LICENSE[] SEC("license") = "Dual MIT/GPL";

INLINE int forward(struct xdp_md *ctx, struct frame *frame)
{
	u32 first = 0;

	*frame = (struct frame){
		.ctx = ctx,
		.len = bpf_xdp_get_buff_len(ctx),
		.data = (void *)(long)ctx->data,
		.end = (void *)(long)ctx->data_end,
		.fixed = bpf_map_lookup_elem(&rb_fixed, &first),
		.counters = bpf_map_lookup_elem(&rb_counters, &first),
		.egress = NO_PORT,
	};

	struct ethernet *ethernet = frame->data;

	if (!frame->fixed || !frame->counters)
		return XDP_PASS;
	frame->port = find_port(frame->fixed, ctx->ingress_ifindex);
	opaque(frame->port);
	if (unlikely(frame->port >= NO_PORT))
		return HAS(frame, ethernet) && has_marker(frame, ethernet) ? XDP_DROP : XDP_PASS;
	frame->link = READ_ONCE(frame->fixed->ports[frame->port].link);
	frame->spans_buffers = frame->len != (u32)(frame->end - frame->data);
	count(frame, COUNT_RX_PACKETS);
	frame->counters->ports[frame->port][COUNT_RX_BYTES] += frame->len;

	if (!HAS(frame, ethernet))
		return to_workers(frame);
	if (unlikely(has_marker(frame, ethernet)))
		return drop(frame, DROP_MALFORMED);
	if (link_has(frame->link, PORT_CORE) &&
	    (!link_has(frame->link, PORT_ACCESS) || ethernet->type == be16(ETH_MPLS) || ethernet->type == be16(ETH_WMRP)))
		return from_core(frame, ethernet);
	if (link_has(frame->link, PORT_ROUTED)) {
		stage(frame, STAGE_ROUTE);
		return from_routed(frame, ethernet);
	}
	return from_access(frame, ethernet);
}

/* "frags" lets drivers run the program natively on ports with a jumbo MTU. */
SEC("xdp.frags")
int rbridge(struct xdp_md *ctx)
{
	struct frame frame;

	return forward(ctx, &frame);
}

/* The same program with tracing. It replaces the normal one during a trace or a capture. */
SEC("xdp.frags")
int rbridge_watch(struct xdp_md *ctx)
{
	struct frame frame;

	note_arrival(ctx);

	int action = forward(ctx, &frame);

	report(ctx, frame.stages, frame.outcome, frame.egress, frame.is_queued);
	return action;
}
