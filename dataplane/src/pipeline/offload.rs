//! Checksum and segmentation offload in software, for hosts behind virtual ports.

use fib::DropReason;
use wire::checksum::Sum;
use wire::ethernet::Ethernet;
use wire::ip::{self, Ip};

use super::Frame;

const TCP_FIN_AND_PSH: u8 = 0x09;
const TCP_CWR: u8 = 0x80;

/// Finishes a TCP or UDP checksum whose field holds the sum of the pseudo-header.
/// A finished checksum that happens to have that value comes out the same again.
#[inline]
pub(crate) fn finish_checksum(frame: &mut [u8]) {
    let Some((start, packet)) = transport(frame) else { return };
    let Some(offset) = packet.checksum_offset() else { return };
    if word(packet.payload, offset) == packet.pseudo_header().folded() {
        let checksum = match Sum::default().bytes(packet.payload).checksum() {
            // RFC 768: a UDP checksum of zero would mean "no checksum".
            0 if packet.protocol == ip::UDP => 0xffff,
            checksum => checksum,
        };
        set_word(frame, start + offset, checksum);
    }
}

/// Finishes the checksum that covers `frame[start..]` and is stored at `start + offset`.
pub(crate) fn finish_checksum_at(frame: &mut [u8], start: usize, offset: usize) {
    if start + offset + 2 <= frame.len() {
        let checksum = Sum::default().bytes(&frame[start..]).checksum();
        set_word(frame, start + offset, if checksum == 0 { 0xffff } else { checksum });
    }
}

/// How the kernel asks for an offloaded TCP or UDP packet to be segmented.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Segmentation {
    pub protocol: u8,
    /// The payload bytes in each segment.
    pub size: usize,
}

/// Cuts an offloaded `frame` into segments, building each in `scratch`.
pub(crate) fn segment(
    frame: &[u8],
    Segmentation { protocol, size }: Segmentation,
    scratch: &mut Vec<u8>,
    mut each: impl FnMut(&mut Frame<'_>),
) -> Result<(), DropReason> {
    let (start, packet) = transport(frame).ok_or(DropReason::Malformed)?;
    // If the protocols differ, the packet is a tunnel, and the kernel describes its inner packet.
    if packet.protocol != protocol || packet.checksum_offset().is_none() || size == 0 {
        return Err(DropReason::TooBig);
    }
    let header_len = match protocol {
        ip::TCP => usize::from(packet.payload[12] >> 4).max(5) * 4,
        _ => ip::UDP_HEADER_LEN,
    };
    let data = packet.payload.get(header_len..).ok_or(DropReason::Malformed)?;
    let last = data.len().div_ceil(size).saturating_sub(1);
    for (index, piece) in data.chunks(size).enumerate() {
        scratch.resize(Frame::HEADROOM, 0);
        scratch.extend_from_slice(&frame[..start + header_len]);
        scratch.extend_from_slice(piece);
        let end = scratch.len();
        let mut out = Frame::new(scratch, Frame::HEADROOM..end);

        fit_ip_header(&mut out[start - packet.header_len..], packet.header_len, index);
        let segment = &mut out[start..];
        if protocol == ip::TCP {
            let sequence = u32::from(word(segment, 4)) << 16 | u32::from(word(segment, 6));
            segment[4..8]
                .copy_from_slice(&sequence.wrapping_add((index * size) as u32).to_be_bytes());
            segment[13] &=
                !((u8::from(index != last) * TCP_FIN_AND_PSH) | (u8::from(index != 0) * TCP_CWR));
        } else {
            set_word(segment, 4, segment.len() as u16);
        }
        if let Some((_, packet)) = transport(&out)
            && let Some(offset) = packet.checksum_offset()
        {
            let unfinished = packet.pseudo_header().folded();
            set_word(&mut out, start + offset, unfinished);
            finish_checksum(&mut out);
        }
        each(&mut out);
    }
    Ok(())
}

/// Updates the length, ID and checksum in the copied IP header of segment `index`.
fn fit_ip_header(packet: &mut [u8], header_len: usize, index: usize) {
    if packet[0] >> 4 == 6 {
        return set_word(packet, 4, (packet.len() - ip::IPV6_HEADER_LEN) as u16);
    }
    set_word(packet, 2, packet.len() as u16);
    set_word(packet, 4, word(packet, 4).wrapping_add(index as u16));
    set_word(packet, 10, 0);
    set_word(packet, 10, Sum::default().bytes(&packet[..header_len]).checksum());
}

/// The IP packet in a frame, and where in the frame its payload starts.
#[inline]
fn transport(frame: &[u8]) -> Option<(usize, Ip<'_>)> {
    let frame = Ethernet::parse(frame).ok()?;
    let packet = Ip::parse(frame.ether_type, frame.payload).ok()?;
    Some((frame.header_len + packet.header_len, packet))
}

#[inline]
fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

#[inline]
fn set_word(bytes: &mut [u8], at: usize, value: u16) {
    bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
}
