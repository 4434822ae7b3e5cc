// SPDX-License-Identifier: MIT OR Apache-2.0
/* The tc programs, for ports whose frames leave through the kernel's transmit queue. They
 * make no forwarding decision and read no table, so they serve any daemon's XDP program. */

#include "queue.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

/* The kernel does not look into a tunnel, so fq_codel and cake would see a single flow.
 * The two nodes and the ingress node's hash of the inner flow tell the flows apart. */
INLINE void hash_labels(struct __sk_buff *skb)
{
	struct labels labels;

	if (bpf_skb_load_bytes(skb, sizeof(struct ethernet), &labels, sizeof(labels)))
		return;

	u64 hash = ((u64)(be32(labels.egress) >> 12) << 32 | be32(labels.ingress)) * HASH_MULTIPLIER;

	bpf_set_hash(skb, (hash ^ hash >> 32) * HASH_MULTIPLIER >> 32);
}

/* Runs on the ingress port. It takes XDP's tags off, and sends the frame to the port that they name. */
SEC("classifier")
int rbridge_queue(struct __sk_buff *skb)
{
	struct queue_tags tags;
	u32 rest = sizeof(tags) - __builtin_offsetof(struct queue_tags, second_type);

	/* The kernel has already moved the first tag out of the frame. */
	if (!skb->vlan_present || bpf_skb_load_bytes(skb, ADDRESSES_LEN, &tags.second_type, rest) ||
	    !is_marker(tags.second_type, tags.marker))
		return TC_ACT_UNSPEC;

	u32 ifindex = (u32)be16(tags.ifindex_high) << 16 | skb->vlan_tci;
	u32 class = be16(tags.marker) >> VLAN_PRIORITY_SHIFT;

#pragma unroll
	for (int i = 0; i < QUEUE_TAGS; i++) {
		if (bpf_skb_vlan_pop(skb))
			return TC_ACT_SHOT;
	}
	if (tags.marker & be16(MARKER_TO_PEER))
		return bpf_redirect_peer(ifindex, 0);
	skb->priority = FIRST_PRIORITY + (u8)(USER_PRIORITIES >> class * 8);
	/* A hash that came with the frame covers its old headers, so it is replaced. */
	if (skb->protocol == be16(ETH_MPLS))
		hash_labels(skb);
	else
		bpf_set_hash_invalid(skb);
	return bpf_redirect(ifindex, 0);
}

/* Runs on the egress port. It gives a flow hash to the tunnelled frames that the workers send. */
SEC("classifier")
int rbridge_flow(struct __sk_buff *skb)
{
	if (skb->protocol == be16(ETH_MPLS) && !skb->hash)
		hash_labels(skb);
	return TC_ACT_UNSPEC;
}
