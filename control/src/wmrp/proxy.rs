//! Speaking ARP and neighbour discovery to terminals, after RFC 9161.
//!
//! Every frame made here comes from the node's agent address and never from the
//! terminal that it is about, so no switch or Rbridge learns a location from it.

use std::net::{IpAddr, Ipv4Addr};

use fib::{Injection, Location, PortId, Request, Terminal};
use wire::arp::{self, Arp};
use wire::ethernet::{self, Envelope};
use wire::nd::{self, Flags, Nd};
use wire::{Mac, NodeId};

use super::Wmrp;
use super::bindings::Holder;
use crate::Output;

impl Wmrp {
    pub(super) fn answer(&mut self, request: Request) {
        let Request { port, asker, sender, target, frame } = request;
        let asked = ethernet::Header::parse(&frame)
            .map_or(Mac::BROADCAST, |(header, _)| header.destination);
        if NodeId::is_agent_mac(asked) {
            return;
        }
        let holder = self.bindings.claims.winner((asker.vlan, target)).map(|claim| claim.value);
        let found =
            holder.filter(|holder| asked.is_group() || asked == holder.mac).and_then(|holder| {
                Some((holder, self.reachable(Terminal { mac: holder.mac, ..asker })?))
            });
        match found {
            None => self.outputs.push_back(Output::Inject(Injection::Release(port, frame))),
            // It has heard the request, and answers for itself.
            Some((_, Location::Local(its_port))) if its_port == port => {}
            Some((holder, _)) => {
                let envelope = self.envelope_to(asker);
                self.send_to_terminal(port, reply(envelope, holder, target, sender));
            }
        }
    }

    /// Asks a terminal whether it holds an address. Returns false if it is not local.
    pub(super) fn probe(&mut self, terminal: Terminal, address: IpAddr) -> bool {
        let port = self.terminals.local.get(&terminal).map(|local| local.port);
        port.inspect(|port| self.probe_on(*port, terminal, address)).is_some()
    }

    pub(super) fn probe_on(&mut self, port: PortId, terminal: Terminal, address: IpAddr) {
        let envelope = self.envelope_to(terminal);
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
        self.send_to_terminal(port, frame);
    }

    /// A terminal's location, if frames can get there.
    pub(super) fn reachable(&self, terminal: Terminal) -> Option<Location> {
        self.terminals.published.get(&terminal).copied().filter(|location| match location {
            Location::Local(_) => true,
            Location::Remote(node) => self.is_reachable(*node),
        })
    }

    fn envelope_to(&self, terminal: Terminal) -> Envelope {
        Envelope {
            destination: terminal.mac,
            source: self.config.node_id.agent_mac(),
            vlan: terminal.vlan,
        }
    }

    pub(super) fn send_to_terminal(&mut self, port: PortId, frame: Vec<u8>) {
        self.outputs.push_back(Output::Inject(Injection::Send(port, frame)));
    }
}

fn reply(envelope: Envelope, holder: Holder, address: IpAddr, asker: IpAddr) -> Vec<u8> {
    match (address, asker) {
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
