/* The current frame, and the ways in which it can leave the program. */
#pragma once

#include "headers.h"
#include "queue.h"
#include "tables.h"

struct frame {
	struct xdp_md *ctx;
	void *data;
	void *end;
	/* The frame's whole length, which is more than end - data if it spans several buffers. */
	u32 len;
	bool spans_buffers;
	bool finished_checksum;
	u32 port;
	u64 link;
	struct fixed *fixed;
	struct counters *counters;
	/* Only the watching program reads these fields, so the compiler leaves them out of the normal program. */
	u64 stages;
	u32 outcome;
	u32 egress;
	bool is_queued;
};

#define HAS(frame, header) likely((void *)((header) + 1) <= (frame)->end)

INLINE void stage(struct frame *frame, u8 number)
{
	frame->stages = frame->stages << 8 | number;
}

INLINE void count(struct frame *frame, u32 slot)
{
	frame->outcome = slot;
	frame->counters->ports[frame->port][slot]++;
}

INLINE int drop(struct frame *frame, u32 reason)
{
	count(frame, reason);
	return XDP_DROP;
}

INLINE int to_kernel(struct frame *frame)
{
	count(frame, COUNT_TO_KERNEL);
	return XDP_PASS;
}

/* The workers pick these frames up from the port's packet socket. */
INLINE int to_packet_socket(struct frame *frame)
{
	struct ethernet *ethernet = (void *)(long)frame->ctx->data;

	frame->end = (void *)(long)frame->ctx->data_end;
	/* Clear the destination, so that the kernel does not route the frame too. The kernel routes no
	 * multicast. */
	if (link_has(frame->link, PORT_ROUTED) && HAS(frame, ethernet) && !(destination_of(ethernet) & MAC_GROUP_BIT))
		set_addresses(ethernet, 0, source_of(ethernet));
	count(frame, COUNT_TO_PACKET_SOCKET);
	count(frame, COUNT_TO_WORKERS);
	return XDP_PASS;
}

INLINE int to_workers(struct frame *frame)
{
	u32 queue = frame->ctx->rx_queue_index;

	if (frame->len > MAX_XSK_FRAME || frame->spans_buffers || link_has(frame->link, PORT_OFFLOADED))
		return to_packet_socket(frame);
	/* A driver may use queues that it does not report, which have no socket. */
	if (queue >= MAX_QUEUES ||
	    bpf_redirect_map(&rb_sockets, frame->port * MAX_QUEUES + queue, XDP_DROP) != XDP_REDIRECT)
		return to_packet_socket(frame);
	count(frame, COUNT_TO_WORKERS);
	return XDP_REDIRECT;
}

/* A frame from a link must not look like one that this program has tagged for the tc program.
 * Either of the first two tags counts, because a card may have taken a tag off. */
INLINE bool has_marker(struct frame *frame, struct ethernet *ethernet)
{
	struct tag *first = (void *)(ethernet + 1), *second = first + 1;

	if (likely(!is_tag(ethernet->type)) || !HAS(frame, first))
		return false;
	return is_marker(ethernet->type, first->control) || (HAS(frame, second) && is_marker(first->type, second->control));
}

INLINE u32 permitted_class(struct frame *frame, u32 class)
{
	return class > CLASS_HIGHEST_UNTRUSTED && link_has(frame->link, PORT_UNTRUSTED) ? CLASS_HIGHEST_UNTRUSTED : class;
}

/* A port that a frame may be sent to. */
struct egress {
	u32 port;
	u64 link;
};

/* A frame from a veth may still be marked as needing its checksum, although this program has
 * finished it, and then the egress device would spoil it. A redirect to the same CPU
 * gives the frame a new socket buffer, which has no such mark. */
INLINE bool prepare_new_buffer(void)
{
	return bpf_redirect_map(&rb_cpus, bpf_get_smp_processor_id(), XDP_DROP) == XDP_REDIRECT;
}

/* Looks up an egress port, and returns whether XDP can send the frame there. Any checksum must have been
 * finished before this is called. */
INLINE bool open_egress(struct frame *frame, u32 port, struct egress *egress)
{
	egress->port = port % MAX_PORTS;
	egress->link = READ_ONCE(frame->fixed->ports[egress->port].link);
	if (likely(link_has(egress->link, PORT_UP | PORT_REDIRECT)))
		return likely(!frame->spans_buffers) || link_has(egress->link, PORT_REDIRECT_LARGE);
	return link_has(egress->link, PORT_UP) && link_has(frame->link, PORT_TC_INGRESS) &&
	       (!frame->finished_checksum || prepare_new_buffer());
}

/* Tags the frame for the tc program. Not static, so that the verifier checks it once. */
__attribute__((noinline)) int rb_add_queue_tags(struct xdp_md *ctx, u32 ifindex, u32 marker)
{
	if (bpf_xdp_adjust_head(ctx, -(int)sizeof(struct queue_tags)))
		return false;

	struct ethernet *start = (void *)(long)ctx->data, *old = (void *)start + sizeof(struct queue_tags);
	u16 type = be16(ETH_SERVICE_TAG);

	if ((void *)(old + 1) > (void *)(long)ctx->data_end)
		return false;
	set_addresses(start, destination_of(old), source_of(old));
	*(struct queue_tags *)&start->type = (struct queue_tags){
		type, be16(ifindex), type, be16(marker), type, be16(ifindex >> 16),
	};
	return true;
}

/* Passes the frame up, for the tc program to put into the transmit queue of an interface. */
INLINE int to_queue(struct frame *frame, u32 ifindex, u32 class, bool skips_queue)
{
	u32 marker = class << VLAN_PRIORITY_SHIFT | (skips_queue ? MARKER_TO_PEER : 0) | RESERVED_VLAN;

	if (!rb_add_queue_tags(frame->ctx, ifindex, marker))
		return drop(frame, DROP_TX_FULL);
	frame->is_queued = true;
	return frame->finished_checksum ? XDP_REDIRECT : XDP_PASS;
}

/* Sends the frame, now `len` bytes long, and counts it under `action`. */
INLINE int transmit(struct frame *frame, struct egress *egress, u32 len, u32 class, u32 action)
{
	u64 *counters = frame->counters->ports[egress->port];

	count(frame, action);
	frame->egress = egress->port;
	counters[COUNT_TX_PACKETS]++;
	counters[COUNT_TX_BYTES] += len;
	if (likely(link_has(egress->link, PORT_REDIRECT)))
		return bpf_redirect(link_ifindex(egress->link), 0);
	counters[COUNT_TX_QUEUED]++;
	return to_queue(frame, link_ifindex(egress->link), class, false);
}
