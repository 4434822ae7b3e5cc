/* Reporting frames to `rbridge trace` and `rbridge capture`. The functions are global,
 * so that the verifier checks each once, and not for every way through the program. */
#pragma once

#include "tables.h"

#define MAX_WATCHED_BYTES 10240

struct traced_frame {
	struct report report;
	u8 bytes[MAX_WATCHED_BYTES];
};

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_PERCPU_ARRAY);
	MAP_NUMBER(max_entries, 1);
	MAP_TYPE(key, u32);
	MAP_TYPE(value, struct traced_frame);
} rb_traced_frame SEC(".maps");

struct {
	MAP_NUMBER(type, BPF_MAP_TYPE_RINGBUF);
	MAP_NUMBER(max_entries, 2 << 20);
} rb_reports SEC(".maps");

INLINE u64 bytes_to_report(struct traced_frame *traced)
{
	u64 len = traced->report.len;

	opaque(len);
	return len > MAX_WATCHED_BYTES ? MAX_WATCHED_BYTES : len;
}

/* Copies the frame as it now is, if the port is watched. */
INLINE void copy_frame(struct xdp_md *ctx, struct fixed *fixed, struct traced_frame *traced, u32 port)
{
	traced->report.port = port < NO_PORT && READ_ONCE(fixed->watched_ports) >> port & 1 ? port : NO_PORT;
	if (traced->report.port == NO_PORT)
		return;
	traced->report.nanoseconds = bpf_ktime_get_ns();
	traced->report.len = bpf_xdp_get_buff_len(ctx);

	/* The verifier must see that the length is not 0. */
	u64 last = bytes_to_report(traced) - 1;

	opaque(last);
	if (last >= MAX_WATCHED_BYTES || bpf_xdp_load_bytes(ctx, 0, traced->bytes, last + 1))
		traced->report.port = NO_PORT;
}

INLINE void submit(struct traced_frame *traced)
{
	u64 len = bytes_to_report(traced);

	opaque(len);
	if (traced->report.port != NO_PORT && len <= MAX_WATCHED_BYTES)
		traced->report.missed = bpf_ringbuf_output(&rb_reports, traced, sizeof(traced->report) + len, 0) ? traced->report.missed + 1 : 0;
}

__attribute__((noinline)) int note_arrival(struct xdp_md *ctx)
{
	u32 first = 0;
	struct fixed *fixed = bpf_map_lookup_elem(&rb_fixed, &first);
	struct traced_frame *traced = bpf_map_lookup_elem(&rb_traced_frame, &first);

	if (fixed && traced)
		copy_frame(ctx, fixed, traced, find_port(fixed, ctx->ingress_ifindex));
	return 0;
}

__attribute__((noinline)) int report(struct xdp_md *ctx, u64 stages, u32 outcome, u32 egress, u32 is_queued)
{
	u32 first = 0;
	struct fixed *fixed = bpf_map_lookup_elem(&rb_fixed, &first);
	struct traced_frame *traced = bpf_map_lookup_elem(&rb_traced_frame, &first);

	if (!fixed || !traced)
		return 0;
	traced->report.stages = stages;
	traced->report.outcome = outcome;
	traced->report.egress = egress;
	traced->report.is_leaving = false;
	submit(traced);
	/* A packet socket reports the frames that leave through the kernel's queue. */
	if (is_queued)
		return 0;
	copy_frame(ctx, fixed, traced, egress);
	traced->report.is_leaving = true;
	submit(traced);
	return 0;
}
