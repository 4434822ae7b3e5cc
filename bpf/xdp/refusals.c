// SPDX-License-Identifier: MIT OR Apache-2.0
/* Counts the XDP redirects that the kernel or a driver did not carry out. The XDP program cannot see these
 * failures, because a redirect happens after the program has ended. The kernel's tracepoints can. */

#include "constants.h"
#include "kernel.h"

char LICENSE[] SEC("license") = "Dual MIT/GPL";

#define EIO 5
#define ENOMEM 12
#define EBUSY 16
#define ENOSPC 28
/* How the kernel describes a redirect to an interface index, as opposed to one through a map. */
#define NO_MAP_TYPE 0
#define NO_MAP_ID 0x7fffffff

/* The loader finds the offsets of these fields in the running kernel's BTF. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct net {
	struct ns_common {
		u32 inum;
	} ns;
};

struct net_device {
	int ifindex;
	struct {
		struct net *net;
	} nd_net;
};
#pragma clang attribute pop

#define READ_KERNEL(to, field) bpf_probe_read_kernel(&(to), sizeof(to), &(field))

/* This mirrors bpf/src/refusals.rs. */
struct losses {
	u64 no_room;
	u64 refused;
	u64 last_error;
};

/* The ports, by their network namespace and interface index. Tracepoints fire for every namespace. */
struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_HASH);
	MAP_NUMBER(max_entries, MAX_PORTS);
	MAP_TYPE(key, u64);
	MAP_TYPE(value, u32);
} rb_targets SEC(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	MAP_NUMBER(max_entries, MAX_PORTS);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct losses);
} rb_losses SEC(".maps");

/* `device` is any device in the namespace of `ifindex`. */
INLINE void count_lost(struct net_device *device, u32 ifindex, u32 frames, int error)
{
	struct net *net = 0;
	u32 namespace = 0;

	READ_KERNEL(net, device->nd_net.net);
	READ_KERNEL(namespace, net->ns.inum);

	u64 key = (u64)namespace << 32 | ifindex;
	u32 *port = bpf_map_lookup_elem(&rb_targets, &key);
	struct losses *losses = port ? bpf_map_lookup_elem(&rb_losses, port) : 0;

	if (!losses)
		return;
	/* Most drivers give no error for a full ring. gve gives EBUSY, and sfc gives EIO. */
	if (!error || error == -ENOMEM || error == -EBUSY || error == -ENOSPC || error == -EIO) {
		losses->no_room += frames;
	} else {
		losses->refused += frames;
		losses->last_error = (u32)-error;
	}
}

/* The kernel has refused one frame. The tracepoint is xdp_redirect_err. */
SEC("raw_tracepoint")
int rbridge_refused(u64 *arguments)
{
	int error = arguments[3];
	u32 map_type = arguments[4], map_id = arguments[5], ifindex = arguments[6];

	if (map_type == NO_MAP_TYPE && map_id == NO_MAP_ID)
		count_lost((void *)arguments[0], ifindex, 1, error);
	return 0;
}

/* A driver has been given a batch of frames. The tracepoint is xdp_devmap_xmit. */
SEC("raw_tracepoint")
int rbridge_unsent(u64 *arguments)
{
	struct net_device *to = (void *)arguments[1];
	u32 dropped = arguments[3], ifindex = 0;

	if (likely(!dropped))
		return 0;
	READ_KERNEL(ifindex, to->ifindex);
	count_lost(to, ifindex, dropped, arguments[4]);
	return 0;
}
