//! Lowering the MSS of a TCP SYN, so that its connection needs no fragments in the mesh.
//!
//! Both ends of a tunnel do this. So one node is enough for both directions of a
//! connection, and paths that differ by direction are covered too.

use fib::{Counter, PortFlags};
use wire::tunnel::OVERHEAD;
use wire::{NodeId, ethernet, tcp};

use super::{Output, Pass};

impl<O: Output> Pass<'_, O> {
    /// The frame has a SYN at `start`, and goes to or comes from `node`.
    #[cold]
    pub(super) fn clamp_mss(&mut self, frame: &mut [u8], start: usize, node: NodeId) {
        // An unknown path has the MTU 0, and is not clamped for.
        let mtu = self.fib().path_mtu(node);
        if self.port.flags.has(PortFlags::CLAMP_MSS)
            && let Some(longest) = (usize::from(mtu) + ethernet::HEADER_LEN).checked_sub(OVERHEAD)
            && tcp::clamp_mss(frame, start, longest)
        {
            self.count(Counter::MssClamped);
        }
    }
}
