//! The forwarding pipeline: a function of a frame and the tables, with no I/O.
//!
//! A frame from a terminal goes through [`access`]: it is checked by [`guard`] and
//! classified, its sender and addresses are reported to control, and it is bridged, pushed into
//! a tunnel, or flooded. A frame from another Rbridge goes through [`transit`]:
//! it is switched, or copied along the tree, or popped and handed to
//! [`deliver`]. A frame on a routed port goes through [`route`]. Multicast
//! from any of the three goes through [`stream`].
//! Each stage is one file.

mod access;
mod classify;
mod deliver;
mod flood;
mod flow;
mod frame;
mod guard;
mod mss;
pub(crate) mod offload;
mod ping;
mod reassembly;
mod report;
mod route;
mod snoop;
mod stream;
mod transit;
mod tunnel;

use std::time::Instant;

use arrayvec::ArrayVec;
use fib::layout::MAX_PORTS;
use fib::{
    Counter, DropReason, Duty, Event, Fib, Port, PortFlags, PortId, Route, RouteReader,
    RoutingEvent, Stage,
};

use wire::qos::TrafficClass;
use wire::tunnel::Tunnel;
use wire::{Vlan, ethernet};

pub use frame::Frame;

/// The most frames that [`Pipeline::lookup_routes`] takes.
pub const BATCH: usize = 64;

/// The configured limits on flooding and on ICMPv6 errors.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Policy {
    /// By port: how many frames a second of each class may be flooded across the core.
    pub flood_rates: [u32; MAX_PORTS],
    /// Flood every broadcast and multicast across the core, and not only ARP, ND and DHCP.
    pub flood_everything: bool,
    /// ICMPv6 errors a second, of each type.
    pub icmp_rate: u32,
}

/// What the caller must do with the frame that it passed in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Send the frame, with the pipeline's changes, on this port.
    Send(PortId),
    /// Nothing: the frame was sent as copies or fragments, or was consumed.
    Done,
    /// Nothing: the frame is for this host, and the kernel already has it.
    Host,
}

pub type Outcome = Result<Verdict, DropReason>;

/// Where the pipeline puts everything other than its verdict.
pub trait Output {
    /// Sends a new frame, made of `header` and then `payload`.
    fn send(&mut self, port: PortId, header: &[u8], payload: &[u8]);
    /// Sets the class of the current frame, and of every frame that is sent because of it.
    #[inline]
    fn set_class(&mut self, _: TrafficClass) {}
    /// Returns false if control has no room for the event.
    fn report(&mut self, event: Event) -> bool;
    fn report_routing(&mut self, event: RoutingEvent) -> bool;
    /// Whether the mesh event queue, and the routing event queue, are nearly full.
    fn crowded(&self) -> (bool, bool) {
        (false, false)
    }
    fn count(&mut self, port: PortId, counter: Counter);
    /// Counts the drop of a frame other than the current one.
    fn dropped(&mut self, port: PortId, reason: DropReason);
    /// Records that the frame has entered a stage, for `rbridge trace`.
    #[inline]
    fn stage(&mut self, _: Stage) {}
}

/// One worker's forwarding state.
pub struct Pipeline {
    fib: Fib,
    routes: RouteReader,
    flood: flood::Limits,
    errors: route::Limits,
    event_limits: report::EventLimits,
    recent: snoop::Recent,
    reassembly: reassembly::Reassembly,
    next_fragment_id: u32,
}

/// One frame's way through the pipeline.
struct Pass<'a, O> {
    state: &'a mut Pipeline,
    out: &'a mut O,
    now: Instant,
    /// The ingress port.
    id: PortId,
    port: Port,
    class: TrafficClass,
}

impl Pipeline {
    pub fn new(fib: Fib, policy: &Policy, now: Instant) -> Self {
        Self {
            routes: RouteReader::new(&fib),
            fib,
            flood: flood::Limits::new(policy, now),
            errors: route::Limits::new(policy.icmp_rate, now),
            event_limits: report::EventLimits::new(now),
            recent: snoop::Recent::default(),
            reassembly: reassembly::Reassembly::default(),
            // A random start keeps the IDs apart from those of other workers and earlier runs.
            next_fragment_id: fastrand::u32(..),
        }
    }

    pub(crate) fn fib(&self) -> &Fib {
        &self.fib
    }

    /// Applies a new policy, and resets the rate limits.
    pub fn set_policy(&mut self, policy: &Policy, now: Instant) {
        self.flood = flood::Limits::new(policy, now);
        self.errors = route::Limits::new(policy.icmp_rate, now);
    }

    /// Looks up the routes of a batch together, if the port is routed, for [`receive`](Self::receive).
    #[inline]
    pub fn lookup_routes<'a>(
        &mut self,
        id: PortId,
        frames: impl Iterator<Item = &'a [u8]>,
    ) -> Option<[Route; BATCH]> {
        self.fib.port(id).filter(|port| port.flags.has(PortFlags::ROUTED))?;
        let destinations: ArrayVec<[u8; 16], BATCH> = frames.map(route::destination).collect();
        let mut routes = [Route::NONE; BATCH];
        self.routes.lookup_all(&destinations, &mut routes[..destinations.len()]);
        Some(routes)
    }

    /// Restores the destination address of a frame on a routed port. XDP clears that address so
    /// that the kernel does not route the frame too.
    pub fn restore_destination(&self, id: PortId, frame: &mut [u8]) {
        if let Some(port) = self.fib.port(id).filter(|port| port.flags.has(PortFlags::ROUTED))
            && let Some(destination @ [0, 0, 0, 0, 0, 0]) = frame.first_chunk_mut()
        {
            *destination = port.mac.0;
        }
    }

    /// Handles a frame that arrived on port `id`.
    #[inline]
    pub fn receive(
        &mut self,
        now: Instant,
        id: PortId,
        route: Option<Route>,
        frame: &mut Frame<'_>,
        out: &mut impl Output,
    ) -> Outcome {
        let mut pass = self.pass(now, id, out)?;
        if has_queue_marker(frame) {
            Err(DropReason::Malformed)
        } else if pass.port.flags.has(PortFlags::ROUTED) {
            let route =
                route.unwrap_or_else(|| pass.state.routes.lookup(&route::destination(frame)));
            pass.out.stage(Stage::Route);
            pass.route(frame, route)
        } else if pass.is_from_core(frame) {
            pass.out.stage(Stage::Transit);
            pass.transit(frame)
        } else {
            pass.out.stage(Stage::Access);
            pass.access(frame)
        }
    }

    /// Forwards an ARP request or Neighbor Solicitation that the proxy could not answer.
    pub fn release(
        &mut self,
        now: Instant,
        id: PortId,
        frame: &mut Frame<'_>,
        out: &mut impl Output,
    ) -> Outcome {
        self.pass(now, id, out)?.release(frame)
    }

    /// Handles a terminal's frame that was held while the port was listening.
    pub fn resume(
        &mut self,
        now: Instant,
        id: PortId,
        frame: &mut Frame<'_>,
        out: &mut impl Output,
    ) -> Outcome {
        self.pass(now, id, out)?.admit(frame, Duty::Forwarding)
    }

    #[inline]
    fn pass<'a, O: Output>(
        &'a mut self,
        now: Instant,
        id: PortId,
        out: &'a mut O,
    ) -> Result<Pass<'a, O>, DropReason> {
        let port = self.fib.port(id).ok_or(DropReason::PortDown)?;
        out.set_class(TrafficClass::BEST_EFFORT);
        Ok(Pass { state: self, out, now, id, port, class: TrafficClass::BEST_EFFORT })
    }
}

impl<O: Output> Pass<'_, O> {
    #[inline]
    fn fib(&self) -> &Fib {
        &self.state.fib
    }

    #[inline]
    fn count(&mut self, counter: Counter) {
        self.out.count(self.id, counter);
    }

    #[inline]
    fn set_class(&mut self, class: TrafficClass) {
        self.class = class;
        self.out.set_class(class);
    }

    /// Gives a host's frame the class that it asks for, capped if its port is untrusted.
    #[inline]
    fn grant_class(&mut self, wanted: TrafficClass) {
        let is_trusted = !self.port.flags.has(PortFlags::UNTRUSTED);
        self.set_class(if is_trusted {
            wanted
        } else {
            wanted.min(TrafficClass::HIGHEST_UNTRUSTED)
        });
    }

    /// A host behind a virtual port may leave its TCP and UDP checksums unfinished.
    #[inline]
    fn finish_checksum_if_virtual(&self, frame: &mut [u8]) {
        if self.port.flags.has(PortFlags::VIRTUAL) {
            offload::finish_checksum(frame);
        }
    }

    /// A tunnel header from this node for the current frame.
    #[inline]
    fn new_tunnel(&self, egress: u32) -> Tunnel {
        Tunnel { class: self.class, ..Tunnel::new(egress, self.fib().node_id()) }
    }

    /// On a port that faces both Rbridges and terminals, the EtherType tells them apart.
    #[inline]
    fn is_from_core(&self, frame: &[u8]) -> bool {
        let is_ours = || {
            ethernet::Header::parse(frame).is_ok_and(|(header, _)| {
                matches!(header.ether_type.get(), ethernet::MPLS | ethernet::WMRP)
            })
        };
        self.port.flags.has(PortFlags::CORE)
            && (!self.port.flags.has(PortFlags::ACCESS) || is_ours())
    }

    /// Looks up an egress port, which must be up.
    #[inline]
    fn egress(&self, id: PortId) -> Result<Port, DropReason> {
        self.fib().port(id).filter(|port| port.flags.has(PortFlags::UP)).ok_or(DropReason::PortDown)
    }
}

/// Whether one of the first two tags is a service tag with the reserved VLAN ID. XDP
/// marks frames for the tc program with such a tag, so it must never come from a link.
#[inline]
fn has_queue_marker(frame: &[u8]) -> bool {
    let tags =
        frame.get(ethernet::HEADER_LEN - 2..frame.len().saturating_sub(2)).unwrap_or_default();
    let tags = tags.as_chunks().0.iter().take(2).map(|&[a, b, c, d]| {
        (u16::from_be_bytes([a, b]), Vlan::of_tag(u16::from_be_bytes([c, d])))
    });
    tags.take_while(|(kind, _)| matches!(*kind, ethernet::CUSTOMER_TAG | ethernet::SERVICE_TAG))
        .any(|tag| tag == (ethernet::SERVICE_TAG, Vlan::RESERVED))
}
