//! The stage for a frame from a terminal: checks, learning, and the forwarding decision.

use fib::{
    Counter, DropReason, Duty, Event, Injection, Location, PortFlags, PortId, Stage, Terminal,
};
use wire::ethernet::{self, Ethernet};
use wire::qos::TrafficClass;
use wire::tunnel::Tunnel;
use wire::wmrp::Kind;
use wire::{Mac, NodeId, tcp};

use super::classify::Content;
use super::{Frame, Outcome, Output, Pass, Verdict, flow, guard};

impl<O: Output> Pass<'_, O> {
    #[inline]
    pub(super) fn access(&mut self, frame: &mut Frame<'_>) -> Outcome {
        self.admit(frame, self.fib().duty(self.id))
    }

    #[inline]
    pub(super) fn admit(&mut self, frame: &mut Frame<'_>, duty: Duty) -> Outcome {
        if frame.starts_with(&self.port.mac.0) {
            return Ok(Verdict::Host);
        }
        self.finish_checksum_if_virtual(frame);
        let ethernet = Ethernet::parse(frame)?;
        if ethernet.destination.is_link_constrained()
            || self.fib().has_vlan_port(self.id, ethernet.vlan)
        {
            return Ok(Verdict::Host);
        }
        if matches!(ethernet.ether_type, ethernet::MPLS | ethernet::WMRP) {
            // Control reads the beacons of the LAN's other Rbridges from its own socket.
            let beacon = ethernet.ether_type == ethernet::WMRP
                && ethernet.destination.is_group()
                && ethernet.payload.first() == Some(&Kind::BEACON.0);
            return if beacon { Ok(Verdict::Host) } else { Err(DropReason::CoreFrameOnAccess) };
        }
        // The source of another Rbridge's proxy reply is not a terminal, and must not be learned.
        if !ethernet.source.is_station() || NodeId::is_agent_mac(ethernet.source) {
            return Err(DropReason::BadSource);
        }
        let sender = Terminal { vlan: ethernet.vlan, mac: ethernet.source };
        let known = self.fib().mark_seen(sender, self.id);
        // Frames from a neighbouring Rbridge's own kernel are not from a terminal.
        if !known
            && self.port.flags.has(PortFlags::CORE)
            && self.fib().neighbor(self.id, sender.mac).is_some()
        {
            return Err(DropReason::NotForUs);
        }
        match duty {
            Duty::Forwarding => {}
            Duty::Listening => {
                let id = self.id;
                return self.hold_while_listening(id, || Injection::Resume(id, frame.to_vec()));
            }
            Duty::Standby => return Err(DropReason::Standby),
        }
        if self.port.flags.has(PortFlags::UNTRUSTED) && guard::needs_trust(&ethernet) {
            return Err(DropReason::Untrusted);
        }
        let content = Content::of(&ethernet)?;
        self.grant_class(TrafficClass::of(&ethernet));
        if !known {
            self.report_terminal(sender);
        }

        if ethernet.destination.is_group() {
            if matches!(content, Content::Mld) {
                return self.snoop_mld(&ethernet, frame);
            } else if let Some(outlets) = self.mesh_outlets(&ethernet) {
                return self.start_stream(frame, ethernet.required_mtu(), outlets);
            }
        }
        let held = self.snoop(&ethernet, &content, frame)?;
        if held || NodeId::is_agent_mac(ethernet.destination) {
            self.count(Counter::ToControl);
            return Ok(Verdict::Done);
        }
        let summary = FrameSummary::of(&ethernet);
        self.forward(frame, summary, &content)
    }

    /// Gives control a frame to hold until the listening `port` knows whether it is the forwarder.
    pub(super) fn hold_while_listening(
        &mut self,
        port: PortId,
        injection: impl FnOnce() -> Injection,
    ) -> Outcome {
        let kept = self.state.flood.early[port.index()].admit(self.now)
            && self.report(Event::Early(port, injection()));
        if !kept {
            return Err(DropReason::Standby);
        }
        self.count(Counter::ToControl);
        Ok(Verdict::Done)
    }

    pub(super) fn release(&mut self, frame: &mut Frame<'_>) -> Outcome {
        let ethernet = Ethernet::parse(frame)?;
        let content = Content::of(&ethernet)?;
        self.grant_class(TrafficClass::of(&ethernet));
        let summary = FrameSummary::of(&ethernet);
        self.forward(frame, summary, &content)
    }

    #[inline]
    fn forward(
        &mut self,
        frame: &mut Frame<'_>,
        summary: FrameSummary,
        content: &Content,
    ) -> Outcome {
        let multicast = summary.to.mac.is_group();
        let location = if multicast { None } else { self.fib().locate(summary.to) };
        match location {
            Some(Location::Local(port)) if port == self.id => Err(DropReason::SamePort),
            Some(Location::Local(port)) => self.send_to_terminal(port, summary, Counter::Bridged),
            Some(Location::Remote(node))
                if let tunnel = self.tunnel_to(node, frame, content)
                    && let Some(hop) = self.fib().take_path(&tunnel) =>
            {
                if let Some(start) = summary.syn_at {
                    self.clamp_mss(frame, start, node);
                }
                let verdict = self.push(frame, tunnel, hop)?;
                self.count(Counter::Pushed);
                Ok(verdict)
            }
            _ => self.flood(frame, summary, content.class(multicast)),
        }
    }

    #[inline]
    fn tunnel_to(&self, node: NodeId, frame: &[u8], content: &Content) -> Tunnel {
        Tunnel {
            flow: flow::of(self.fib().seed(), frame),
            inspect: content.ends_lease(),
            ..self.new_tunnel(node.get())
        }
    }

    #[inline]
    pub(super) fn send_to_terminal(
        &mut self,
        port: PortId,
        summary: FrameSummary,
        action: Counter,
    ) -> Outcome {
        self.out.stage(Stage::Bridge);
        if summary.required_mtu > self.egress(port)?.mtu.into() {
            return Err(DropReason::TooBig);
        }
        self.count(action);
        Ok(Verdict::Send(port))
    }
}

/// What forwarding needs to know of a terminal's frame.
#[derive(Clone, Copy)]
pub(super) struct FrameSummary {
    pub from: Mac,
    pub to: Terminal,
    pub required_mtu: usize,
    /// Where the TCP header starts, if the frame is a SYN.
    pub syn_at: Option<usize>,
}

impl FrameSummary {
    #[inline]
    pub fn of(frame: &Ethernet<'_>) -> Self {
        Self {
            from: frame.source,
            to: Terminal { vlan: frame.vlan, mac: frame.destination },
            required_mtu: frame.required_mtu(),
            syn_at: tcp::find_syn(frame),
        }
    }
}
