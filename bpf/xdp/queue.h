/* How the XDP program tells the tc program to put a frame into a port's transmit queue.
 *
 * Not every kernel lets XDP attach metadata to a frame, and the only header that tc can
 * take off every kind of frame is a VLAN tag. So XDP inserts three service tags. The second
 * has the reserved VLAN ID, and marks the frame. The tags are never sent on a link. */
#pragma once

#include "constants.h"
#include "headers.h"

#define QUEUE_TAGS 3

/* The three tags, which follow the addresses of the Ethernet header. */
struct queue_tags {
	u16 first_type;
	u16 ifindex_low;
	u16 second_type;
	/* The reserved VLAN ID, with the traffic class as its priority. */
	u16 marker;
	u16 third_type;
	u16 ifindex_high;
};

#define ADDRESSES_LEN 12
/* The marker's drop eligible bit. The frame skips the queue, and goes straight to a veth's peer. */
#define MARKER_TO_PEER 0x1000

INLINE bool is_marker(u16 type, u16 control)
{
	return type == be16(ETH_SERVICE_TAG) && (control & be16(VLAN_ID)) == be16(RESERVED_VLAN);
}
