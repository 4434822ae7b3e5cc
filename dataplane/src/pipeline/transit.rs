//! A frame from another Rbridge.

use fib::{Counter, DropReason};
use wire::NodeId;
use wire::ethernet::{self, Header};
use wire::tunnel::{TREE_LABEL, Tunnel};

use super::tunnel::{Cargo, room};
use super::{Frame, Outcome, Output, Pass, Verdict};

impl<O: Output> Pass<'_, O> {
    #[inline]
    pub(super) fn transit(&mut self, frame: &mut Frame<'_>) -> Outcome {
        let (outer, _) = Header::parse(frame).map_err(|_| DropReason::Malformed)?;
        if outer.ether_type != ethernet::MPLS {
            return Ok(Verdict::Host);
        }
        if outer.destination != self.port.mac {
            return Err(DropReason::NotForUs);
        }
        let (tunnel, payload) = Tunnel::parse(frame).map_err(|_| DropReason::Malformed)?;
        if tunnel.egress == TREE_LABEL {
            self.follow_tree(outer, tunnel, Cargo::parse(tunnel, payload)?)?;
        } else if tunnel.egress != self.fib().node_id().get() {
            return self.switch(frame, tunnel);
        }
        self.pop(frame, tunnel)
    }

    #[inline]
    fn switch(&mut self, frame: &mut Frame<'_>, tunnel: Tunnel) -> Outcome {
        let tunnel = after_hop(tunnel)?;
        let hop = NodeId::new(tunnel.egress).and_then(|node| self.fib().path_to(node));
        let hop = hop.ok_or(DropReason::UnknownNode)?;
        let payload = &frame[wire::tunnel::OVERHEAD..];
        let verdict = if payload.len() <= room(hop) {
            Tunnel::rewrite(frame, hop.mac, self.egress(hop.port)?.mac, tunnel.ttl);
            Verdict::Send(hop.port)
        } else {
            self.send_copy(tunnel, Cargo::parse(tunnel, payload)?, hop)?
        };
        self.count(Counter::Switched);
        Ok(verdict)
    }

    /// The reverse-path check of RFC 6325, 4.5.2 keeps a changing tree from looping.
    fn follow_tree(
        &mut self,
        outer: Header,
        tunnel: Tunnel,
        cargo: Cargo<'_>,
    ) -> Result<(), DropReason> {
        let upstream = self.fib().label(tunnel.ingress).upstream;
        let expected = self.fib().next_hop(upstream).map(|hop| (hop.port, hop.mac));
        if expected != Some((self.id, outer.source)) {
            return Err(DropReason::ReversePath);
        }
        if let Ok(tunnel) = after_hop(tunnel) {
            self.flood_tree(tunnel, cargo, upstream);
        }
        self.count(Counter::Flooded);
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
