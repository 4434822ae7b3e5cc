/* Lowering the MSS of a TCP SYN, so that its connection needs no fragments in the mesh.
 * This mirrors wire/src/tcp.rs and dataplane/src/pipeline/mss.rs. */
#pragma once

#include "inner.h"

#define TCP_HEADER_LEN 20
#define TCP_MAX_OPTIONS_LEN 40
#define TCP_SYN 0x02

#define OPTION_END 0
#define OPTION_NO_OPERATION 1
#define OPTION_MSS 2
#define OPTION_MD5_SIGNATURE 19
#define OPTION_AUTHENTICATION 29

/* The start of a TCP header, as far as its flags. */
struct tcp {
	u16 ports[2];
	u16 numbers[4];
	u8 words;
	u8 flags;
};

#define TCP_CHECKSUM_AT 16

/* Returns the offset of the MSS value in the segment at `start`, or 0 if there is none or the
 * options are signed or malformed. Not static, so that the verifier checks it once. */
__attribute__((noinline)) int rb_find_mss(struct xdp_md *ctx, u32 start, u32 header_len)
{
	u32 at = TCP_HEADER_LEN, found = 0;

#pragma nounroll
	for (u32 i = 0; i < TCP_MAX_OPTIONS_LEN && at + 2 <= header_len; i++) {
		struct { u8 kind, len; } option;

		if (bpf_xdp_load_bytes(ctx, start + at, &option, sizeof(option)))
			return 0;
		if (option.kind == OPTION_END)
			break;
		if (option.kind == OPTION_NO_OPERATION)
			option.len = 1;
		else if (option.kind == OPTION_MD5_SIGNATURE || option.kind == OPTION_AUTHENTICATION || option.len < 2 ||
			 at + option.len > header_len)
			return 0;
		else if (option.kind == OPTION_MSS && option.len == 4)
			found = at + 2;
		at += option.len;
	}
	return found;
}

/* Clamps the SYN at `start` for the path to `node`. The terminal's frame has `headers_len` bytes
 * before its TCP header. Returns whether the frame was changed. */
__attribute__((noinline)) int rb_clamp_mss(struct xdp_md *ctx, u32 start, u32 headers_len, u32 node)
{
	struct tcp tcp;
	u16 old, checksum;

	if (bpf_xdp_load_bytes(ctx, start, &tcp, sizeof(tcp)))
		return false;

	int limit = path_mtu(node) - sizeof(struct labels) - headers_len - TCP_HEADER_LEN;
	u32 header_len = (tcp.words >> 4) * 4;

	if (limit < 0 || start + header_len > bpf_xdp_get_buff_len(ctx))
		return false;

	u32 at = rb_find_mss(ctx, start, header_len);

	if (!at || bpf_xdp_load_bytes(ctx, start + at, &old, sizeof(old)) || be16(old) <= limit ||
	    bpf_xdp_load_bytes(ctx, start + TCP_CHECKSUM_AT, &checksum, sizeof(checksum)))
		return false;

	u16 new = be16(limit);
	/* RFC 1624, equation 3. A value at an odd offset enters the sum with its bytes swapped. */
	u32 change = at & 1 ? (u16)~be16(old) + be16(new) : (u16)~old + new;

	checksum = ~fold((u16)~checksum + change);
	bpf_xdp_store_bytes(ctx, start + at, &new, sizeof(new));
	bpf_xdp_store_bytes(ctx, start + TCP_CHECKSUM_AT, &checksum, sizeof(checksum));
	return true;
}

/* The length of the headers before TCP's, if the frame is a SYN that follows a plain IP header. Otherwise 0. */
INLINE u32 find_syn(struct frame *frame, struct inner *inner)
{
	struct ipv4 *v4 = inner->payload;
	struct ipv6 *v6 = inner->payload;
	struct tcp *after_v4 = (void *)(v4 + 1), *after_v6 = (void *)(v6 + 1);

	if (inner->type == be16(ETH_IPV4) && HAS(frame, after_v4) && v4->protocol == IP_TCP &&
	    unlikely(after_v4->flags & TCP_SYN) && v4->version_and_len == 0x45 && !(v4->fragment & be16(0x3fff)))
		return inner->header_len + sizeof(*v4);
	if (inner->type == be16(ETH_IPV6) && HAS(frame, after_v6) && v6->next_header == IP_TCP &&
	    unlikely(after_v6->flags & TCP_SYN) && *(u8 *)v6 >> 4 == 6)
		return inner->header_len + sizeof(*v6);
	return 0;
}

/* Clamps a terminal's frame that starts at `offset`, and goes to or comes from `node`. */
INLINE void clamp_mss(struct frame *frame, struct inner *inner, u32 offset, u32 node)
{
	u32 headers_len = find_syn(frame, inner);

	if (unlikely(headers_len) && link_has(frame->link, PORT_CLAMP_MSS) &&
	    rb_clamp_mss(frame->ctx, offset + headers_len, headers_len, node))
		count(frame, COUNT_MSS_CLAMPED);
}
