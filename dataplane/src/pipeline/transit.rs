//! The stage for a frame from another Rbridge: it is switched, or popped.

use fib::{Counter, DropReason, PortFlags, Stage};
use wire::ethernet::{self, Header};
use wire::tunnel::{TREE_LABEL, Tunnel};

use super::tunnel::{Payload, room};
use super::{Frame, Outcome, Output, Pass, Verdict};

impl<O: Output> Pass<'_, O> {
    #[inline]
    pub(super) fn transit(&mut self, frame: &mut Frame<'_>) -> Outcome {
        let (outer, _) = Header::parse(frame)?;
        if outer.ether_type != ethernet::MPLS {
            return Ok(Verdict::Host);
        }
        if outer.destination != self.port.mac {
            return Err(DropReason::NotForUs);
        }
        if self.port.flags.has(PortFlags::GUARDED)
            && self.fib().neighbor(self.id, outer.source).is_none()
        {
            return Err(DropReason::NotNeighbor);
        }
        let (tunnel, payload) = Tunnel::parse(frame)?;
        self.set_class(tunnel.class);
        let arrived = tunnel.egress == self.fib().node_id().get();
        if tunnel.ping && (arrived || tunnel.ttl <= 1) {
            return self.answer_ping(tunnel, payload, arrived);
        }
        if tunnel.egress == TREE_LABEL {
            self.check_reverse_path(outer, tunnel)?;
        } else if !arrived {
            return self.switch(frame, tunnel);
        }
        self.pop(frame, tunnel)
    }

    #[inline]
    fn switch(&mut self, frame: &mut Frame<'_>, tunnel: Tunnel) -> Outcome {
        self.out.stage(Stage::Switch);
        let tunnel = after_hop(tunnel)?;
        let hop = self.fib().take_onward_path(&tunnel, self.id).ok_or(DropReason::UnknownNode)?;
        let payload = &frame[wire::tunnel::OVERHEAD..];
        let verdict = if payload.len() <= room(hop) {
            Tunnel::rewrite(frame, hop.mac, self.egress(hop.port)?.mac, tunnel.ttl);
            Verdict::Send(hop.port)
        } else {
            self.send_copy(tunnel, Payload::parse(tunnel, payload)?, hop)?
        };
        self.count(Counter::Switched);
        Ok(verdict)
    }

    /// The reverse-path check of RFC 6325, 4.5.2 keeps a changing tree from looping.
    fn check_reverse_path(&self, outer: Header, tunnel: Tunnel) -> Result<(), DropReason> {
        if tunnel.ping {
            return Err(DropReason::Malformed);
        }
        let upstream = self.fib().label(tunnel.ingress).upstream;
        // The upstream neighbour may use any of its links to this node.
        let expected = self.fib().next_hop(upstream);
        let sender = self.fib().neighbor(self.id, outer.source);
        if expected.zip(sender).is_none_or(|(expected, sender)| expected.node != sender.node) {
            return Err(DropReason::ReversePath);
        }
        Ok(())
    }
}

#[inline]
pub(super) fn after_hop(tunnel: Tunnel) -> Result<Tunnel, DropReason> {
    if tunnel.ttl <= 1 {
        Err(DropReason::TtlExpired)
    } else {
        Ok(Tunnel { ttl: tunnel.ttl - 1, ..tunnel })
    }
}
