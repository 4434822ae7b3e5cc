//! Lowering the maximum segment size (MSS) that a TCP SYN announces (RFC 9293, 3.7.1).

use crate::checksum::Sum;
use crate::ethernet::{self, Ethernet};
use crate::ip::{self, IPV4_HEADER_LEN, IPV6_HEADER_LEN, TCP_HEADER_LEN};

const SYN_FLAG: u8 = 0x02;
const CHECKSUM_AT: usize = 16;

const END_OF_OPTIONS: u8 = 0;
const NO_OPERATION: u8 = 1;
const MSS: u8 = 2;
/// The TCP MD5 Signature option (RFC 2385).
const MD5_SIGNATURE: u8 = 19;
/// The TCP Authentication Option (RFC 5925).
const AUTHENTICATION: u8 = 29;

/// Where the TCP header starts, if the frame is a SYN that directly follows a plain IP header.
#[inline]
pub fn find_syn(frame: &Ethernet<'_>) -> Option<usize> {
    let ip_header_len = match (frame.ether_type, frame.payload) {
        (ethernet::IPV4, [0x45, _, _, _, _, _, fragment, 0, _, ip::TCP, ..])
            if fragment & 0x3f == 0 =>
        {
            IPV4_HEADER_LEN
        }
        (ethernet::IPV6, [0x60..=0x6f, _, _, _, _, _, ip::TCP, ..]) => IPV6_HEADER_LEN,
        _ => return None,
    };
    let flags = frame.payload.get(ip_header_len + 13)?;
    (flags & SYN_FLAG != 0).then_some(frame.header_len + ip_header_len)
}

/// Lowers the MSS of the SYN at `start`, so that no frame of its connection is longer than
/// `longest_frame`. A signed segment is left alone. Returns whether the frame was changed.
pub fn clamp_mss(frame: &mut [u8], start: usize, longest_frame: usize) -> bool {
    let limit = longest_frame.checked_sub(start + TCP_HEADER_LEN).map(u16::try_from);
    let (Some(Ok(limit)), Some(segment)) = (limit, frame.get_mut(start..)) else { return false };
    let Some(at) = find_mss(segment) else { return false };
    let word = |at: usize| u16::from_be_bytes([segment[at], segment[at + 1]]);
    let old = word(at);
    if old <= limit {
        return false;
    }
    // RFC 1624, equation 3. A value at an odd offset enters the sum with its bytes swapped.
    let aligned = |value: u16| if at % 2 == 1 { value.swap_bytes() } else { value };
    let sum = Sum::default().word(!word(CHECKSUM_AT)).word(!aligned(old)).word(aligned(limit));
    segment[at..][..2].copy_from_slice(&limit.to_be_bytes());
    segment[CHECKSUM_AT..][..2].copy_from_slice(&sum.checksum().to_be_bytes());
    true
}

/// The offset of the MSS value. `None` if there is none, or the options are signed or malformed.
fn find_mss(segment: &[u8]) -> Option<usize> {
    let header = segment.get(..usize::from(segment.get(12)? >> 4) * 4)?;
    let mut at = TCP_HEADER_LEN;
    let mut found = None;
    while let Some(&[kind, len]) = header.get(at..at + 2) {
        let len = usize::from(len);
        match kind {
            END_OF_OPTIONS => break,
            NO_OPERATION => at += 1,
            MD5_SIGNATURE | AUTHENTICATION => return None,
            _ if len < 2 || at + len > header.len() => return None,
            _ => {
                found = if (kind, len) == (MSS, 4) { Some(at + 2) } else { found };
                at += len;
            }
        }
    }
    found
}
