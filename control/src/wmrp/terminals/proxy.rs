//! The ARP and neighbour discovery proxy, after RFC 9161, and the other frames sent to terminals.
//!
//! Replies and probes come from the node's agent address and never from the terminal that they
//! are about, so no switch or Rbridge learns a location from them. A RARP request does the opposite.

use std::net::{IpAddr, Ipv4Addr};

use fib::{Injection, Location, PortId, Request, Terminal};
use wire::arp::{self, Arp};
use wire::ethernet::{self, Envelope};
use wire::nd::{self, Flags, Nd};
use wire::{Mac, NodeId};

use super::bindings::Holder;
use super::{Context, Routes, Terminals};
use crate::Output;

impl Terminals {
    /// Answers an ARP request or a Neighbor Solicitation, or releases it to be forwarded.
    pub fn answer(&self, cx: &mut Context, routes: &Routes, request: Request) {
        let Request { port, requester, sender, target, frame } = request;
        let asked = ethernet::Header::parse(&frame)
            .map_or(Mac::BROADCAST, |(header, _)| header.destination);
        if NodeId::is_agent_mac(asked) {
            return;
        }
        let holder = self.bindings.holder((requester.vlan, target));
        let found =
            holder.filter(|holder| asked.is_group() || asked == holder.mac).and_then(|holder| {
                Some((
                    holder,
                    self.reachable(cx, routes, Terminal { mac: holder.mac, ..requester })?,
                ))
            });
        match found {
            None => cx.outputs.push_back(Output::Inject(Injection::Release(port, frame))),
            // The holder has heard the request, and answers for itself.
            Some((_, Location::Local(its_port))) if its_port == port => {}
            Some((holder, _)) => {
                cx.send_to_terminal(
                    port,
                    reply(envelope_to(cx, requester), holder, target, sender),
                );
            }
        }
    }
}

/// Asks a terminal whether it holds an address.
pub(in crate::wmrp) fn send_address_probe(
    cx: &mut Context,
    port: PortId,
    terminal: Terminal,
    address: IpAddr,
) {
    let envelope = envelope_to(cx, terminal);
    let agent = envelope.source;
    let frame = match address {
        IpAddr::V4(target) => {
            let sender = Ipv4Addr::UNSPECIFIED;
            Arp {
                operation: arp::REQUEST,
                sender_mac: agent,
                sender,
                target_mac: Mac::ZERO,
                target,
            }
            .frame(envelope)
        }
        // To the group, inside a unicast frame (RFC 6085): only that answer has the Override flag.
        IpAddr::V6(target) => {
            let (source, destination) = (agent.link_local(), nd::solicited_node(target));
            let message = nd::Message::NeighborSolicitation { target };
            Nd { source, destination, message, mac: Some(agent) }.frame(envelope)
        }
    };
    cx.send_to_terminal(port, frame);
}

/// Makes the switches on the way to `destination` learn that a terminal is behind this port.
pub(in crate::wmrp) fn send_rarp(
    cx: &mut Context,
    port: PortId,
    destination: Mac,
    terminal: Terminal,
) {
    let Terminal { vlan, mac } = terminal;
    let (sender, target) = (Ipv4Addr::UNSPECIFIED, Ipv4Addr::UNSPECIFIED);
    let arp =
        Arp { operation: arp::REVERSE_REQUEST, sender_mac: mac, sender, target_mac: mac, target };
    cx.send_to_terminal(port, arp.frame(Envelope { destination, source: mac, vlan }));
}

fn envelope_to(cx: &Context, Terminal { vlan, mac }: Terminal) -> Envelope {
    Envelope { destination: mac, source: cx.config.node_id.agent_mac(), vlan }
}

fn reply(envelope: Envelope, holder: Holder, address: IpAddr, requester: IpAddr) -> Vec<u8> {
    match (address, requester) {
        (IpAddr::V4(sender), IpAddr::V4(target)) => {
            let (sender_mac, target_mac) = (holder.mac, envelope.destination);
            Arp { operation: arp::REPLY, sender_mac, sender, target_mac, target }.frame(envelope)
        }
        (IpAddr::V6(source), IpAddr::V6(destination)) => {
            let flags = Flags { router: holder.router, solicited: true, overrides: true };
            let message = nd::Message::NeighborAdvertisement { target: source, flags };
            Nd { source, destination, message, mac: Some(holder.mac) }.frame(envelope)
        }
        _ => unreachable!("a request's two addresses come from one packet"),
    }
}
