//! A frame from a terminal.

use fib::{Counter, DropReason, Location, PortFlags, PortId, Terminal};
use wire::NodeId;
use wire::ethernet::{self, Ethernet};
use wire::tunnel::Tunnel;

use super::classify::Content;
use super::{Frame, Outcome, Output, Pass, Verdict, offload};

impl<O: Output> Pass<'_, O> {
    #[inline]
    pub(super) fn access(&mut self, frame: &mut Frame<'_>) -> Outcome {
        if frame.starts_with(&self.port.mac.0) {
            return Ok(Verdict::Host);
        }
        if self.port.flags.has(PortFlags::VIRTUAL) {
            offload::finish_checksum(frame);
        }
        let ethernet = Ethernet::parse(frame).map_err(|_| DropReason::Malformed)?;
        if ethernet.destination.is_link_constrained() {
            return Ok(Verdict::Host);
        }
        if matches!(ethernet.ether_type, ethernet::MPLS | ethernet::WMRP) {
            if ethernet.ether_type == ethernet::WMRP {
                self.report_miscabling();
            }
            return Err(DropReason::CoreFrameOnAccess);
        }
        // Another Rbridge's proxy reply says nothing of where anybody is.
        if !ethernet.source.is_station() || NodeId::is_agent_mac(ethernet.source) {
            return Err(DropReason::BadSource);
        }
        let content = Content::of(&ethernet).map_err(|_| DropReason::Malformed)?;
        self.learn(Terminal { vlan: ethernet.vlan, mac: ethernet.source });

        let held = self.snoop(&ethernet, &content, frame)?;
        if held || NodeId::is_agent_mac(ethernet.destination) {
            self.count(Counter::ToControl);
            return Ok(Verdict::Done);
        }
        let addressed = Addressed::of(&ethernet);
        self.forward(frame, addressed, &content)
    }

    pub(super) fn release(&mut self, frame: &mut Frame<'_>) -> Outcome {
        let ethernet = Ethernet::parse(frame).map_err(|_| DropReason::Malformed)?;
        let content = Content::of(&ethernet).map_err(|_| DropReason::Malformed)?;
        let addressed = Addressed::of(&ethernet);
        self.forward(frame, addressed, &content)
    }

    #[inline]
    fn forward(
        &mut self,
        frame: &mut Frame<'_>,
        addressed: Addressed,
        content: &Content,
    ) -> Outcome {
        let multicast = addressed.to.mac.is_group();
        let location = if multicast { None } else { self.fib().locate(addressed.to) };
        match location {
            Some(Location::Local(port)) if port == self.id => Err(DropReason::SamePort),
            Some(Location::Local(port)) => self.send_to_terminal(port, addressed, Counter::Bridged),
            Some(Location::Remote(node)) if let Some(hop) = self.fib().path_to(node) => {
                let tunnel = Tunnel::new(node.get(), self.fib().node_id());
                let verdict =
                    self.push(frame, Tunnel { inspect: content.ends_lease(), ..tunnel }, hop)?;
                self.count(Counter::Pushed);
                Ok(verdict)
            }
            _ => self.flood(frame, addressed, content.class(multicast)),
        }
    }

    #[inline]
    pub(super) fn send_to_terminal(
        &mut self,
        port: PortId,
        addressed: Addressed,
        action: Counter,
    ) -> Outcome {
        if addressed.required_mtu > self.egress(port)?.mtu.into() {
            return Err(DropReason::TooBig);
        }
        self.count(action);
        Ok(Verdict::Send(port))
    }
}

/// What forwarding needs to know of a terminal's frame.
#[derive(Clone, Copy)]
pub(super) struct Addressed {
    pub to: Terminal,
    pub required_mtu: usize,
}

impl Addressed {
    #[inline]
    pub fn of(frame: &Ethernet<'_>) -> Self {
        Self {
            to: Terminal { vlan: frame.vlan, mac: frame.destination },
            required_mtu: frame.required_mtu(),
        }
    }
}
