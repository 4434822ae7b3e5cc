//! Telling control what terminals reveal: where they are, which addresses they hold,
//! and which groups they want.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use fib::{
    AddressUse, Counter, Domain, DropReason, Event, HeldFrame, PortId, Request, Stage, Terminal,
};
use wire::Mac;
use wire::arp::{self, Arp};
use wire::ethernet::Ethernet;
use wire::mld::{self, Mld, Query};
use wire::nd::{Message, Nd};

use super::classify::Content;
use super::flood::Class;
use super::{Outcome, Output, Pass, Verdict};

/// How long control has to learn a new terminal before the terminal is reported again.
const REPORT_AGAIN: Duration = Duration::from_millis(20);

/// The last new terminal that was reported, so that its traffic does not cause an event per frame.
#[derive(Default)]
pub(super) struct Recent(Option<(PortId, Terminal, Instant)>);

/// The sender and target of a request that a proxy may answer.
type ProxyRequest = Option<(IpAddr, IpAddr)>;

impl<O: Output> Pass<'_, O> {
    pub(super) fn report_terminal(&mut self, terminal: Terminal) {
        let reported = self.state.recent.0.is_some_and(|(port, last, at)| {
            (port, last) == (self.id, terminal) && self.now < at + REPORT_AGAIN
        });
        if !reported && self.report(Event::Terminal(self.id, terminal)) {
            self.state.recent.0 = Some((self.id, terminal, self.now));
        }
    }

    /// Returns true if control has taken the frame, to answer or release it.
    #[inline]
    pub(super) fn snoop(
        &mut self,
        frame: &Ethernet<'_>,
        content: &Content,
        bytes: &[u8],
    ) -> Result<bool, DropReason> {
        let sender = Terminal { vlan: frame.vlan, mac: frame.source };
        let proxy_request = match content {
            // Bindings are kept for one VLAN tag only. Under two tags, addresses may be reused.
            _ if frame.stacked => None,
            Content::Arp(arp) => self.snoop_arp(sender, arp),
            Content::Nd(nd) => self.snoop_nd(sender, nd),
            Content::Dhcp(Some(lease)) => {
                self.report(Event::Lease(self.id, frame.vlan, *lease));
                None
            }
            Content::Dhcp(None) | Content::Mld | Content::Data => None,
        };
        let Some((from, target)) = proxy_request else { return Ok(false) };
        let Ok(frame) = HeldFrame::try_from(bytes) else { return Ok(false) };
        let request = Request { port: self.id, requester: sender, sender: from, target, frame };
        if self.report(Event::Request(request)) { Ok(true) } else { Err(DropReason::ControlFull) }
    }

    /// Reports MLD to control. Only General Queries are forwarded, for the querier election.
    pub(super) fn snoop_mld(&mut self, frame: &Ethernet<'_>, bytes: &[u8]) -> Outcome {
        self.out.stage(Stage::Snoop);
        let mld = Mld::parse(frame.payload).ok().flatten().ok_or(DropReason::Malformed)?;
        let limits = &mut self.state.flood;
        let admitted = match mld.message {
            mld::Message::Query(_) => limits.admit(self.now, self.id, frame.source, Class::Query),
            _ => limits.reports[self.id.index()].admit(self.now),
        };
        if !admitted {
            return Err(DropReason::FloodLimit);
        }
        let general = matches!(mld.message, mld::Message::Query(Query { group: None, .. }));
        if !self.report(Event::Mld(self.id, Terminal { vlan: frame.vlan, mac: frame.source }, mld))
        {
            return Err(DropReason::ControlFull);
        }
        self.count(Counter::ToControl);
        if general {
            let routers = self.fib().default_outlets(Domain::Mesh(frame.vlan));
            return self.start_stream(bytes, frame.required_mtu(), routers).or(Ok(Verdict::Done));
        }
        Ok(Verdict::Done)
    }

    fn snoop_arp(&mut self, sender: Terminal, arp: &Arp) -> ProxyRequest {
        self.out.stage(Stage::Snoop);
        if arp.sender_mac != sender.mac {
            return None;
        }
        // The proxy never answers a probe (RFC 5227): only the address's real owner may object.
        if arp.sender.is_unspecified() {
            self.report(Event::Address(sender, arp.target.into(), AddressUse::Probes));
            return None;
        }
        self.report(Event::Address(sender, arp.sender.into(), AddressUse::Owns { router: false }));
        (arp.operation == arp::REQUEST && arp.sender != arp.target)
            .then(|| (arp.sender.into(), arp.target.into()))
    }

    fn snoop_nd(&mut self, sender: Terminal, nd: &Nd) -> ProxyRequest {
        self.out.stage(Stage::Snoop);
        let own = |mac: Mac| mac == sender.mac;
        let (address, address_use) = match nd.message {
            // Duplicate address detection (RFC 4862, 5.4), treated like an ARP probe.
            Message::NeighborSolicitation { target } if nd.source.is_unspecified() => {
                (target, AddressUse::Probes)
            }
            _ if !nd.mac.is_none_or(own) => return None,
            // Without the Override flag, the sender is an anycast host or a proxy (RFC 9161, 3.2).
            Message::NeighborAdvertisement { target, flags } if flags.overrides => {
                (target, AddressUse::Owns { router: flags.router })
            }
            Message::NeighborAdvertisement { .. } => return None,
            Message::RouterAdvertisement => (nd.source, AddressUse::Owns { router: true }),
            Message::NeighborSolicitation { .. } | Message::RouterSolicitation => {
                (nd.source, AddressUse::SendsFrom)
            }
        };
        self.report(Event::Address(sender, address.into(), address_use));
        match (nd.message, address_use) {
            (Message::NeighborSolicitation { target }, AddressUse::SendsFrom) => {
                Some((nd.source.into(), target.into()))
            }
            _ => None,
        }
    }
}
