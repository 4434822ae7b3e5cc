//! The end of a tunnel: popping the labels, and delivering the inner frame.

use fib::{Counter, Domain, DropReason, Event, Location, Stage};
use wire::ethernet::Ethernet;
use wire::tunnel::{Fragment, OVERHEAD, TREE_LABEL, Tunnel};

use super::access::FrameSummary;
use super::classify::Content;
use super::transit::after_hop;
use super::{Frame, Outcome, Output, Pass, Verdict};

impl<O: Output> Pass<'_, O> {
    #[inline]
    pub(super) fn pop(&mut self, frame: &mut Frame<'_>, tunnel: Tunnel) -> Outcome {
        self.out.stage(Stage::Pop);
        frame.pull(OVERHEAD);
        if tunnel.fragmented { self.reassemble(frame, tunnel) } else { self.deliver(frame, tunnel) }
    }

    fn reassemble(&mut self, payload: &[u8], tunnel: Tunnel) -> Outcome {
        self.out.stage(Stage::Reassemble);
        let (fragment, data) = Fragment::parse(payload)?;
        let (whole, abandoned) = self.state.reassembly.add(self.now, fragment, data);
        for _ in 0..abandoned {
            self.out.dropped(self.id, DropReason::Reassembly);
        }
        let Some(mut whole) = whole? else { return Ok(Verdict::Done) };
        self.count(Counter::Reassembled);
        let mut frame = whole.frame();
        let outcome = self.deliver(&mut frame, Tunnel { fragmented: false, ..tunnel });
        if let Ok(Verdict::Send(port)) = outcome {
            self.out.send(port, &[], &frame);
        }
        self.state.reassembly.recycle(whole);
        outcome.map(|_| Verdict::Done)
    }

    #[inline]
    fn deliver(&mut self, frame: &mut Frame<'_>, tunnel: Tunnel) -> Outcome {
        let ethernet = Ethernet::parse(frame)?;
        let on_tree = tunnel.egress == TREE_LABEL;
        // Each node reassembles a tree frame, because pruning needs the inner headers.
        if on_tree {
            let onward = after_hop(tunnel).ok();
            let upstream = self.fib().label(tunnel.ingress).upstream;
            let outlets = match Content::of(&ethernet) {
                Ok(Content::Mld) => Some(self.fib().default_outlets(Domain::Mesh(ethernet.vlan))),
                _ => self.mesh_outlets(&ethernet),
            };
            if let Some(outlets) = outlets {
                return self.replicate(frame, ethernet.required_mtu(), outlets, onward, upstream);
            }
            if let Some(onward) = onward {
                self.flood_tree(onward, frame, upstream);
            }
            self.count(Counter::Flooded);
        }
        if (tunnel.inspect || on_tree)
            && !ethernet.stacked
            && let Ok(content @ Content::Dhcp(Some(lease))) = Content::of(&ethernet)
            && content.ends_lease()
        {
            self.report(Event::Lease(self.id, ethernet.vlan, lease));
        }
        let summary = FrameSummary::of(&ethernet);
        match self.fib().locate(summary.to) {
            Some(Location::Local(port)) => {
                if let Some(start) = summary.syn_at {
                    self.clamp_mss(frame, start, tunnel.ingress);
                }
                self.send_to_terminal(port, summary, Counter::Popped)
            }
            Some(Location::Remote(node))
                if on_tree && self.fib().paths_to(node).next().is_some() =>
            {
                Ok(Verdict::Done)
            }
            // The terminal has moved, and the ingress node has not heard yet.
            Some(Location::Remote(node))
                if let onward = (Tunnel { egress: node.get(), ..tunnel })
                    && let Some(hop) = self.fib().take_path(&onward) =>
            {
                let verdict = self.push(frame, after_hop(onward)?, hop)?;
                self.count(Counter::Switched);
                Ok(verdict)
            }
            _ => {
                self.flood_locally(frame, summary, None);
                if !on_tree {
                    self.count(Counter::Flooded);
                }
                Ok(Verdict::Done)
            }
        }
    }
}
