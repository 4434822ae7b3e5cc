/* The frame in hand, and the ways in which it can leave the program. */
#pragma once

#include "headers.h"
#include "tables.h"

struct frame {
	struct xdp_md *ctx;
	void *data;
	void *end;
	/* All of it, which is more than end - data if it spans several buffers. */
	u32 len;
	bool spans_buffers;
	u32 port;
	u64 link;
	struct fixed *fixed;
	struct counters *counters;
	/* Only the watching program reads these, so the compiler leaves them out of the other. */
	u64 stages;
	u32 fate;
	u32 egress;
};

#define HAS(frame, header) likely((void *)((header) + 1) <= (frame)->end)

INLINE void stage(struct frame *frame, u8 number)
{
	frame->stages = frame->stages << 8 | number;
}

INLINE void count(struct frame *frame, u32 slot)
{
	frame->fate = slot;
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
	/* With no destination, the kernel will not route the frame as well. It routes no multicast. */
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

/* A port that a frame may be sent to. */
struct egress {
	u32 port;
	u64 link;
};

INLINE bool open_egress(struct frame *frame, u32 port, struct egress *egress)
{
	egress->port = port % MAX_PORTS;
	egress->link = READ_ONCE(frame->fixed->ports[egress->port].link);
	if (unlikely(frame->spans_buffers) && !link_has(egress->link, PORT_REDIRECT_LARGE))
		return false;
	return likely(link_has(egress->link, PORT_UP | PORT_REDIRECT));
}

/* Sends the frame, now `len` bytes long, and counts it under `action`. */
INLINE int transmit(struct frame *frame, struct egress *egress, u32 len, u32 action)
{
	u64 *counters = frame->counters->ports[egress->port];

	count(frame, action);
	frame->egress = egress->port;
	counters[COUNT_TX_PACKETS]++;
	counters[COUNT_TX_BYTES] += len;
	return bpf_redirect(link_ifindex(egress->link), 0);
}
