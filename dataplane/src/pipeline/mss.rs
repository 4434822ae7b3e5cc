//! Lowering the MSS of a TCP SYN, so that its connection needs no fragments in the mesh.
//!
//! Both ends of a tunnel clamp. So one clamping node covers both directions of a connection, even
//! if the two directions take different paths.

use fib::{Counter, PortFlags};
use wire::tunnel::OVERHEAD;
use wire::{NodeId, ethernet, tcp};

use super::{Output, Pass};

impl<O: Output> Pass<'_, O> {
    /// Clamps the SYN whose TCP header is at `start`, for the path to or from `node`.
    #[cold]
    pub(super) fn clamp_mss(&mut self, frame: &mut [u8], start: usize, node: NodeId) {
        // An unknown path has the MTU 0, so nothing is clamped.
        let mtu = self.fib().path_mtu(node);
        if self.port.flags.has(PortFlags::CLAMP_MSS)
            && let Some(longest) = (usize::from(mtu) + ethernet::HEADER_LEN).checked_sub(OVERHEAD)
            && tcp::clamp_mss(frame, start, longest)
        {
            self.count(Counter::MssClamped);
        }
    }
}
