/* Reporting frames to `rbridge trace` and `rbridge capture`. The functions are global,
 * so that the verifier checks each once, and not for every way through the program. */
#pragma once

#include "tables.h"

#define MAX_WATCHED_BYTES 10240

struct sighting {
	struct report report;
	u8 bytes[MAX_WATCHED_BYTES];
};

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	MAP_NUMBER(max_entries, 1);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct sighting);
} rb_sighting SEC(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_RINGBUF);
	MAP_NUMBER(max_entries, 2 << 20);
} rb_reports SEC(".maps");

INLINE u64 bytes_to_report(struct sighting *it)
{
	u64 len = it->report.len;

	opaque(len);
	return len > MAX_WATCHED_BYTES ? MAX_WATCHED_BYTES : len;
}

/* Copies the frame as it now is, if the port is watched. */
INLINE void copy_frame(struct xdp_md *ctx, struct fixed *fixed, struct sighting *it, u32 port)
{
	it->report.port = port < NO_PORT && READ_ONCE(fixed->watched_ports) >> port & 1 ? port : NO_PORT;
	if (it->report.port == NO_PORT)
		return;
	it->report.nanoseconds = bpf_ktime_get_ns();
	it->report.len = bpf_xdp_get_buff_len(ctx);

	/* The verifier must see that the length is not 0. */
	u64 last = bytes_to_report(it) - 1;

	opaque(last);
	if (last >= MAX_WATCHED_BYTES || bpf_xdp_load_bytes(ctx, 0, it->bytes, last + 1))
		it->report.port = NO_PORT;
}

INLINE void submit(struct sighting *it)
{
	u64 len = bytes_to_report(it);

	opaque(len);
	if (it->report.port != NO_PORT && len <= MAX_WATCHED_BYTES)
		it->report.missed = bpf_ringbuf_output(&rb_reports, it, sizeof(it->report) + len, 0) ? it->report.missed + 1 : 0;
}

__attribute__((noinline)) int note_arrival(struct xdp_md *ctx)
{
	u32 first = 0;
	struct fixed *fixed = bpf_map_lookup_elem(&rb_fixed, &first);
	struct sighting *it = bpf_map_lookup_elem(&rb_sighting, &first);

	if (fixed && it)
		copy_frame(ctx, fixed, it, find_port(fixed, ctx->ingress_ifindex));
	return 0;
}

__attribute__((noinline)) int report(struct xdp_md *ctx, u64 stages, u32 fate, u32 egress, u32 is_queued)
{
	u32 first = 0;
	struct fixed *fixed = bpf_map_lookup_elem(&rb_fixed, &first);
	struct sighting *it = bpf_map_lookup_elem(&rb_sighting, &first);

	if (!fixed || !it)
		return 0;
	it->report.stages = stages;
	it->report.fate = fate;
	it->report.egress = egress;
	it->report.is_leaving = false;
	submit(it);
	/* A packet socket reports the frames that leave through the kernel's queue. */
	if (is_queued)
		return 0;
	copy_frame(ctx, fixed, it, egress);
	it->report.is_leaving = true;
	submit(it);
	return 0;
}
