//! The Hello protocol (9.5 and 10.5).

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use tracing::{debug, info};
use wire::ospf::{ALL_SPF_ROUTERS, Body, Hello, RouterId};

use super::interface::Interface;
use super::neighbors::Neighbor;
use super::{AreaKind, InterfaceState, NeighborState, Ospf};

/// The most neighbours on a link. A Hello can list this many at the minimum MTU.
const MAX_NEIGHBORS: usize = 256;

impl Ospf {
    pub(super) fn poll_hello(&mut self, now: Instant, index: usize) {
        if self.interfaces[index].standby.take_if(|it| it.until <= now).is_some() {
            self.review_state(now, index);
        }
        let interface = &mut self.interfaces[index];
        let mut lost = false;
        for (router, _) in interface.neighbors.extract_if(.., |_, it| it.dead_at <= now) {
            info!("{}: OSPF neighbour {router} has fallen silent", interface.settings.name);
            lost = true;
        }
        if interface.state == InterfaceState::Waiting && interface.wait_until <= now {
            self.elect(now, index);
        } else if lost {
            self.neighbor_change(now, index);
        }
        if self.interfaces[index].is_active() && self.interfaces[index].hello_at <= now {
            self.send_hello(now, index);
        }
    }

    pub(super) fn send_hello(&mut self, now: Instant, index: usize) {
        let interface = &mut self.interfaces[index];
        let settings = &interface.settings;
        let hello = Hello {
            interface: interface.id,
            priority: settings.priority,
            options: interface.packet_options(),
            hello_interval: settings.hello_interval,
            dead_interval: settings.dead_interval,
            designated: interface.designated,
            backup: interface.backup,
            neighbors: interface.neighbors.keys().copied().collect(),
        };
        let jittered = u64::from(settings.hello_interval) * self.random.u64(900..=1000);
        interface.hello_at = now + Duration::from_millis(jittered);
        self.send(index, ALL_SPF_ROUTERS, Body::Hello(hello));
    }

    pub(super) fn receive_hello(
        &mut self,
        now: Instant,
        index: usize,
        router: RouterId,
        source: Ipv6Addr,
        hello: &Hello,
    ) -> Result<(), String> {
        let interface = &mut self.interfaces[index];
        check(interface, router, hello)?;
        let dead_at = now + interface.dead_interval();
        let is_new = !interface.neighbors.contains_key(&router);
        if is_new {
            interface.faults.remove(&router);
        }
        let neighbor = interface
            .neighbors
            .entry(router)
            .or_insert_with(|| Neighbor::new(source, self.random.u32(..), now));
        let claims = |it: &Neighbor| (it.priority, it.designated == router, it.backup == router);
        let claimed = claims(neighbor);
        let was_two_way = neighbor.state >= NeighborState::TwoWay;
        self.changed |= (neighbor.address, neighbor.interface) != (source, hello.interface);
        (neighbor.address, neighbor.interface) = (source, hello.interface);
        (neighbor.designated, neighbor.backup) = (hello.designated, hello.backup);
        (neighbor.priority, neighbor.dead_at) = (hello.priority, dead_at);

        let two_way = hello.neighbors.contains(&self.config.router_id);
        if two_way != was_two_way {
            let hears = if two_way { "hears" } else { "no longer hears" };
            debug!("{}: OSPF neighbour {router} {hears} this router", interface.settings.name);
            neighbor.reset(if two_way { NeighborState::TwoWay } else { NeighborState::Init });
        }
        let change = two_way != was_two_way || (two_way && claims(neighbor) != claimed);
        let backup_seen = two_way
            && interface.state == InterfaceState::Waiting
            && (hello.backup == router
                || (hello.designated == router && hello.backup == RouterId::NONE));
        if backup_seen {
            self.elect(now, index);
        } else if change {
            self.neighbor_change(now, index);
        }
        // A router that has just started need not wait an interval to learn that it is heard.
        if is_new || (was_two_way && !two_way) {
            self.send_hello(now, index);
        }
        Ok(())
    }
}

fn check(interface: &Interface, router: RouterId, hello: &Hello) -> Result<(), String> {
    let settings = &interface.settings;
    let kind = AreaKind::of(hello.options);
    for (name, theirs, ours) in [
        ("hello_interval", hello.hello_interval, settings.hello_interval),
        ("dead_interval", hello.dead_interval, settings.dead_interval),
    ] {
        if theirs != ours {
            return Err(format!("its {name} is {theirs}, and ours is {ours}"));
        }
    }
    if kind != Some(interface.area_kind) {
        let (theirs, ours) = (kind.map_or("invalid", AreaKind::name), interface.area_kind.name());
        Err(format!("its area's type is {theirs}, and ours is {ours}"))
    } else if interface.neighbors.len() == MAX_NEIGHBORS
        && !interface.neighbors.contains_key(&router)
    {
        Err(format!("the link has {MAX_NEIGHBORS} neighbours already"))
    } else {
        Ok(())
    }
}
