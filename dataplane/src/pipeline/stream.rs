//! Multicast streams: IPv6 to groups wider than link scope, sent where MLD found listeners.
//!
//! Each copy but the last is made in a buffer from the worker's pool, and the last is the frame itself.

use std::net::Ipv6Addr;

use fib::{Adjacency, Counter, Domain, DropReason, NextHopId, OutputSet, PortId, Stage};
use wire::ethernet::{self, Ethernet, HEADER_LEN};
use wire::icmpv6::Error;
use wire::ip::{IPV6_HEADER_LEN, Ipv6Header};
use wire::tunnel::{TREE_LABEL, Tunnel};
use wire::{Mac, mld};

use super::tunnel::Payload;
use super::{Frame, Outcome, Output, Pass, Verdict};

/// The IPv6 header, if the packet is to a group wider than link scope. The packet may be MLD.
#[inline]
pub(super) fn header(destination: Mac, ether_type: u16, packet: &[u8]) -> Option<Ipv6Header> {
    let (header, _) = Ipv6Header::split(packet)
        .ok()
        .filter(|_| destination.is_group() && ether_type == ethernet::IPV6)?;
    (header.version_and_flow.get() >> 28 == 6 && mld::is_routable(header.destination.into()))
        .then_some(header)
}

impl<O: Output> Pass<'_, O> {
    /// Where on the mesh a terminal's frame goes, if it is part of a stream.
    #[inline]
    pub(super) fn mesh_outlets(&self, frame: &Ethernet<'_>) -> Option<OutputSet> {
        let header = header(frame.destination, frame.ether_type, frame.payload)
            .filter(|_| !frame.stacked)?;
        Some(self.fib().outlets(Domain::Mesh(frame.vlan), header.destination, header.source))
    }

    /// Replicates a multicast frame from a terminal on the ingress port.
    #[inline]
    pub(super) fn start_stream(
        &mut self,
        frame: &[u8],
        required_mtu: usize,
        outlets: OutputSet,
    ) -> Outcome {
        let others = OutputSet { ports: outlets.ports & !(1 << self.id.index()), ..outlets };
        let tunnel = self.new_tunnel(TREE_LABEL);
        self.replicate(frame, required_mtu, others, Some(tunnel), NextHopId::NONE)
    }

    /// Sends a terminal's frame to the ports of `outlets`, and in `tunnel` to its branches other
    /// than `upstream`.
    #[inline]
    pub(super) fn replicate(
        &mut self,
        frame: &[u8],
        required_mtu: usize,
        outlets: OutputSet,
        tunnel: Option<Tunnel>,
        upstream: NextHopId,
    ) -> Outcome {
        self.out.stage(Stage::Stream);
        let mut outcome = Err(DropReason::NoListener);
        if let Some(tunnel) = tunnel.filter(|_| outlets.lanes != 0) {
            for branch in self.fib().branches() {
                if branch != upstream
                    && self.fib().is_in_lanes(branch, outlets.lanes)
                    && let Some(hop) = self.fib().take_next_hop(branch)
                {
                    outcome = self.send_copy(tunnel, Payload::whole(frame), hop).or(outcome);
                }
            }
        }
        for id in outlets.ports() {
            match self.egress(id) {
                Ok(port) if required_mtu <= port.mtu.into() => {
                    if let Ok(Verdict::Send(earlier)) =
                        std::mem::replace(&mut outcome, Ok(Verdict::Send(id)))
                    {
                        self.out.send(earlier, &[], frame);
                    }
                }
                Ok(_) => outcome = outcome.or(Err(DropReason::TooBig)),
                Err(reason) => outcome = outcome.or(Err(reason)),
            }
        }
        outcome.inspect(|_| self.count(Counter::Multicast))
    }

    /// Forwards a stream between routed ports.
    pub(super) fn route_stream(&mut self, frame: &mut Frame<'_>, header: &Ipv6Header) -> Outcome {
        self.out.stage(Stage::Stream);
        let (source, group) = (Ipv6Addr::from(header.source), Ipv6Addr::from(header.destination));
        let zone = self.fib().zone(mld::scope(group));
        let ingress_bit = 1 << self.id.index();
        if zone & ingress_bit == 0 {
            return Ok(Verdict::Host);
        }
        let len = IPV6_HEADER_LEN + usize::from(header.payload_len.get());
        let ports = self.fib().outlets(Domain::Routed, header.destination, header.source).ports
            & zone
            & !ingress_bit;
        if HEADER_LEN + len > frame.len() {
            return Err(DropReason::Malformed);
        } else if source.is_multicast() || source.to_bits() >> 64 == 0 {
            return Err(DropReason::BadSource);
        } else if source.is_unicast_link_local() {
            return Err(DropReason::Scope);
        } else if header.hop_limit <= 1 {
            // RFC 4443, 2.4 (e): of all errors, only Packet Too Big answers a multicast.
            return Err(DropReason::TtlExpired);
        } else if ports == 0 {
            return Err(DropReason::NoListener);
        } else if !self.is_reverse_path(&header.source) {
            return Err(DropReason::ReversePath);
        }
        self.grant_class(header.class());
        self.finish_checksum_if_virtual(frame);

        let mut outcome = Err(DropReason::PortDown);
        let fits =
            |this: &Self, id: PortId| this.egress(id).map(|port| (len <= port.mtu.into(), port));
        let outlets = OutputSet { ports, lanes: 0 };
        let ports = outlets.ports().filter_map(|id| fits(self, id).ok());
        if let Some(mtu) = ports.filter(|(fits, _)| !fits).map(|(_, port)| port.mtu).min() {
            outcome = self.drop_with_icmp(frame, Error::PacketTooBig { mtu }, DropReason::TooBig);
        }
        for id in outlets.ports() {
            let Ok((true, port)) = fits(self, id) else { continue };
            frame.truncate(HEADER_LEN + usize::from(port.mtu));
            match std::mem::replace(&mut outcome, Ok(Verdict::Send(id))) {
                Ok(Verdict::Send(earlier)) => {
                    self.out.send(earlier, &[], frame);
                    frame[6..12].copy_from_slice(&port.mac.0);
                }
                _ => Ipv6Header::forward(frame, Mac::of_group(group), port.mac),
            }
        }
        outcome.inspect(|_| self.count(Counter::Multicast))
    }

    /// Whether the route to `source` uses the ingress port. A source with no route is accepted from
    /// an upstream port.
    fn is_reverse_path(&mut self, source: &[u8; 16]) -> bool {
        let group = self.state.routes.lookup(source).group();
        self.fib().members(group).any(|id| match self.fib().adjacency(id) {
            Adjacency::OnLink(port)
            | Adjacency::Unresolved(port)
            | Adjacency::Neighbor(port, _) => port == self.id,
            Adjacency::Unreachable => {
                self.fib().default_outlets(Domain::Routed).ports >> self.id.index() & 1 == 1
            }
            Adjacency::Blackhole | Adjacency::Local => false,
        })
    }
}
