//! A port that runs RIPng.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use fib::PortId;
use tracing::warn;
use wire::ripng::ALL_RIP_ROUTERS;

use super::Settings;
use super::neighbors::Neighbors;
use super::outbox::{Outbox, OutputPolicy};
use crate::router::Link;

const WARN_AGAIN: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// `sent`, `received`, `malformed` and `rejected` count packets.
    pub sent: u64,
    pub received: u64,
    pub malformed: u64,
    /// Packets that were rejected for their sender, UDP port or hop limit.
    pub rejected: u64,
    pub bad_entries: u64,
    /// Routes and requests that there was no room for.
    pub over_limit: u64,
}

pub(super) struct Interface {
    pub port: PortId,
    pub settings: Settings,
    pub link: Option<Link>,
    /// The port is being removed, and is deleted once it has withdrawn its routes.
    pub leaving: bool,
    pub neighbors: Neighbors,
    pub outbox: Outbox,
    pub counters: Counters,
}

impl Interface {
    pub fn new(port: PortId, settings: Settings, now: Instant) -> Self {
        Self {
            port,
            settings,
            link: None,
            leaving: false,
            neighbors: Neighbors::default(),
            outbox: Outbox::new(now),
            counters: Counters::default(),
        }
    }

    pub fn is_listening(&self) -> bool {
        self.link.is_some() && !self.leaving && !self.settings.passive
    }

    /// The source address of the port's packets (2.5.2), or `None` if the port sends none.
    pub fn source(&self) -> Option<Ipv6Addr> {
        self.link.as_ref().filter(|_| self.is_listening())?.source
    }

    pub fn destinations(&self) -> &[Ipv6Addr] {
        if self.settings.targets.is_empty() { &[ALL_RIP_ROUTERS] } else { &self.settings.targets }
    }

    fn output_policy(&self) -> Option<OutputPolicy> {
        Some(OutputPolicy {
            source: self.source()?,
            destinations: self.destinations().to_vec(),
            filter: self.settings.filter_out.clone(),
            split_horizon: self.settings.split_horizon,
        })
    }

    /// Changes the port's link or settings, and corrects what the neighbours were told.
    pub fn change(&mut self, now: Instant, edit: impl FnOnce(&mut Self)) {
        let old = self.output_policy();
        edit(self);
        if !self.is_listening() {
            self.neighbors = Neighbors::default();
        }
        if self.link.is_none() {
            self.outbox = Outbox::new(now);
        } else if old != self.output_policy() {
            self.outbox.restart(now, old);
        }
    }

    /// Records a neighbour's fault for `show`, and logs it if it is new (2.4.2).
    pub fn report_fault(&mut self, now: Instant, sender: Ipv6Addr, reason: &'static str) {
        let last = self.neighbors.hear(now, sender).fault.replace((now, reason));
        let is_new = last.is_none_or(|(_, last)| last != reason);
        if is_new && self.neighbors.warnings.admit(now, WARN_AGAIN) {
            warn!("{}: RIPng from {sender}: {reason}", self.settings.name);
        }
    }
}
