//! A frame on a routed port: IPv6 forwarding by RFC 8200, with the errors of RFC 4443.
//!
//! Extension headers are forwarded unread, including Hop-by-Hop Options (RFC 8200, 4.3).

use std::net::Ipv6Addr;
use std::time::Instant;

use fib::{Adjacency, AdjacencyId, Counter, DropReason, RateLimit, Route, RoutingEvent};
use wire::Mac;
use wire::ethernet::{self, HEADER_LEN, Header};
use wire::icmpv6::{self, Error};
use wire::ip::{self, IPV6_HEADER_LEN, Ip, Ipv6Header};
use wire::mld::{self, Mld};
use wire::nd::Nd;

use super::{Frame, Outcome, Output, Pass, Verdict, stream};

/// Packets a second that may wait for address resolution. Next hops are hashed to several such rate
/// limits, so that traffic to a dead next hop does not block the others.
const UNRESOLVED_RATE: u32 = 500;
const UNRESOLVED_BUCKETS: usize = 61;

/// Each ICMPv6 error has its own rate limit, so that a scan cannot break path MTU discovery.
pub(super) struct Limits {
    unreachable: RateLimit,
    too_big: RateLimit,
    time_exceeded: RateLimit,
    unresolved: [RateLimit; UNRESOLVED_BUCKETS],
}

impl Limits {
    pub fn new(icmp_rate: u32, now: Instant) -> Self {
        let errors = RateLimit::new(icmp_rate, now);
        Self {
            unreachable: errors,
            too_big: errors,
            time_exceeded: errors,
            unresolved: [RateLimit::new(UNRESOLVED_RATE, now); _],
        }
    }
}

/// The bytes at the position of the IPv6 destination, or zeros if the frame is too short.
#[inline]
pub(super) fn destination(frame: &[u8]) -> [u8; 16] {
    frame.get(HEADER_LEN + 24..).and_then(<[u8]>::first_chunk).copied().unwrap_or_default()
}

impl<O: Output> Pass<'_, O> {
    #[inline]
    pub(super) fn route(&mut self, frame: &mut Frame<'_>, route: Route) -> Outcome {
        let (outer, packet) = Header::parse(frame)?;
        if outer.destination == Mac::ZERO {
            return Err(DropReason::NotForUs);
        }
        if outer.destination != self.port.mac || outer.ether_type != ethernet::IPV6 {
            let is_mld =
                || Ip::parse(ethernet::IPV6, packet).is_ok_and(|packet| mld::is_mld(&packet));
            return match stream::header(outer.destination, outer.ether_type.get(), packet) {
                Some(header) if !is_mld() => self.route_stream(frame, &header),
                _ => self.leave_to_host(outer, packet),
            };
        }
        let (header, rest) = Ipv6Header::split(packet)?;
        let (source, destination) =
            (Ipv6Addr::from(header.source), Ipv6Addr::from(header.destination));
        let id = self.fib().member(route.group(), || flow(&header, rest));
        let adjacency = self.fib().adjacency(id);
        if destination.is_multicast()
            || destination.is_unicast_link_local()
            || adjacency == Adjacency::Local
        {
            return self.leave_to_host(outer, packet);
        }

        let len = IPV6_HEADER_LEN + Ipv6Header::parse(packet)?.1.len();
        // RFC 4291, 2.5.2, 2.5.3 and 2.7. All of ::/64 is reserved, and includes :: and ::1.
        if source.is_multicast() || source.to_bits() >> 64 == 0 {
            return Err(DropReason::BadSource);
        } else if destination.to_bits() >> 64 == 0 {
            return Err(DropReason::Scope);
        }
        let port = match adjacency {
            Adjacency::OnLink(port)
            | Adjacency::Unresolved(port)
            | Adjacency::Neighbor(port, _) => port,
            Adjacency::Blackhole => return Err(DropReason::Blackhole),
            Adjacency::Unreachable if id == AdjacencyId::ON_DEMAND => {
                return self.await_route(frame, &header, len);
            }
            Adjacency::Unreachable | Adjacency::Local => {
                return self.drop_with_icmp(frame, Error::NoRoute, DropReason::NoRoute);
            }
        };
        // RFC 4007, 9: a link-local source may not leave its link.
        if source.is_unicast_link_local() && port != self.id {
            return self.drop_with_icmp(frame, Error::BeyondScope, DropReason::Scope);
        } else if header.hop_limit <= 1 {
            return self.drop_with_icmp(frame, Error::TimeExceeded, DropReason::TtlExpired);
        }
        let egress = self.egress(port)?;
        if len > egress.mtu.into() {
            return self.drop_with_icmp(
                frame,
                Error::PacketTooBig { mtu: egress.mtu },
                DropReason::TooBig,
            );
        }
        frame.truncate(HEADER_LEN + usize::from(egress.mtu));
        self.finish_checksum_if_virtual(frame);

        let Adjacency::Neighbor(_, neighbor) = adjacency else {
            return self.await_resolution(frame, id);
        };
        self.fib().mark_used(id);
        self.grant_class(header.class());
        Ipv6Header::forward(frame, neighbor, egress.mac);
        self.count(Counter::Routed);
        Ok(Verdict::Send(port))
    }

    /// The kernel already has the frame. Neighbour discovery and MLD are reported to control too.
    fn leave_to_host(&mut self, outer: Header, packet: &[u8]) -> Outcome {
        if (outer.destination == self.port.mac || outer.destination.is_group())
            && let Ok(ip) = Ip::parse(outer.ether_type.get(), packet)
        {
            if let Ok(Some(nd)) = Nd::parse(&ip) {
                if !self.report_routing(RoutingEvent::Nd(self.id, outer.source, nd)) {
                    return Err(DropReason::ControlFull);
                }
            } else if mld::is_mld(&ip)
                && (outer.destination.is_group() || Mld::parse(packet).is_ok())
            {
                let mld = Mld::parse(packet).ok().flatten().ok_or(DropReason::Malformed)?;
                if !self.report_routing(RoutingEvent::Mld(self.id, mld)) {
                    return Err(DropReason::ControlFull);
                }
            }
        }
        Ok(Verdict::Host)
    }

    /// Gives control a packet that needs route discovery. Control checks the MTU later.
    #[cold]
    fn await_route(&mut self, frame: &mut Frame<'_>, header: &Ipv6Header, len: usize) -> Outcome {
        if Ipv6Addr::from(header.source).is_unicast_link_local() {
            return self.drop_with_icmp(frame, Error::BeyondScope, DropReason::Scope);
        } else if header.hop_limit <= 1 {
            return self.drop_with_icmp(frame, Error::TimeExceeded, DropReason::TtlExpired);
        }
        frame.truncate(HEADER_LEN + len);
        self.finish_checksum_if_virtual(frame);
        self.await_resolution(frame, AdjacencyId::ON_DEMAND)
    }

    #[cold]
    fn await_resolution(&mut self, frame: &[u8], adjacency: AdjacencyId) -> Outcome {
        let next_hop = match self.fib().adjacency(adjacency) {
            Adjacency::Unresolved(_) | Adjacency::Neighbor(..) => adjacency.index(),
            _ => u128::from_be_bytes(destination(frame)) as usize,
        };
        let admitted = self.state.errors.unresolved[next_hop % UNRESOLVED_BUCKETS].admit(self.now);
        if !(admitted
            && self.report_routing(RoutingEvent::Unresolved(self.id, adjacency, frame.to_vec())))
        {
            return Err(DropReason::Unresolved);
        }
        self.count(Counter::ToControl);
        Ok(Verdict::Done)
    }

    #[cold]
    pub(super) fn drop_with_icmp(
        &mut self,
        frame: &[u8],
        error: Error,
        reason: DropReason,
    ) -> Outcome {
        let limits = &mut self.state.errors;
        let limit = match error {
            Error::PacketTooBig { .. } => &mut limits.too_big,
            Error::TimeExceeded => &mut limits.time_exceeded,
            _ => &mut limits.unreachable,
        };
        if limit.admit(self.now) {
            let quoted = frame[..frame.len().min(HEADER_LEN + icmpv6::MAX_QUOTE)].to_vec();
            self.report_routing(RoutingEvent::Undeliverable(self.id, error, quoted));
        }
        Err(reason)
    }
}

/// The input of the flow hash, in memory order: the addresses, and the flow label (RFC 6438) or
/// else the ports.
#[inline]
fn flow(header: &Ipv6Header, payload: &[u8]) -> [u64; 5] {
    let label = (header.version_and_flow.get() & 0xf_ffff).to_be();
    let ports = payload
        .first_chunk()
        .filter(|_| label == 0 && matches!(header.next_header, ip::TCP | ip::UDP));
    let [a, b, c, d]: [u64; 4] = zerocopy::transmute!([header.source, header.destination]);
    [a, b, c, d, ports.map_or(label, |ports| u32::from_ne_bytes(*ports)).into()]
}
