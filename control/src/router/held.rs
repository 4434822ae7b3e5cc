//! The queues of packets that wait for a neighbour or for a route.

use std::collections::VecDeque;

use fib::PortId;
use wire::ethernet::Header;
use wire::ip::Ipv6Header;

/// The most packets that wait for one neighbour or one destination.
const QUEUE_LEN: usize = 64;

/// A frame, and the port where it arrived unless the host sent it.
pub(super) type Held = (Option<PortId>, Vec<u8>);

pub(super) fn headers(frame: &[u8]) -> Option<(Header, Ipv6Header)> {
    let (outer, packet) = Header::parse(frame).ok()?;
    Some((outer, Ipv6Header::split(packet).ok()?.0))
}

/// Adds a frame to one of the queues whose total size is `bytes`. Returns the queue's oldest frame
/// if that must be dropped. Above `max_bytes`, a queue that has a frame does not grow.
pub(super) fn enqueue(
    queue: &mut VecDeque<Held>,
    held: Held,
    bytes: &mut usize,
    max_bytes: usize,
) -> Option<Held> {
    *bytes += held.1.len();
    queue.push_back(held);
    let room = if *bytes > max_bytes { 1 } else { QUEUE_LEN };
    (queue.len() > room).then(|| queue.pop_front())?.inspect(|(_, frame)| *bytes -= frame.len())
}
