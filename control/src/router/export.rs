//! Redistribution: telling a protocol, or the kernel, of the routes in use from other sources.

use std::collections::BTreeSet;

use fib::PortId;
use ipnet::Ipv6Net;

use super::rib::Candidate;
use super::{Filter, RouteView, Router, Source};

/// Changes in order: each a prefix with the route in use, or with `None` if there is none to export.
pub type Exported = Vec<(Ipv6Net, Option<RouteView>)>;

/// Which routes a subscriber wants.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Export {
    pub sources: Vec<Source>,
    pub filter: Filter,
    /// Routes with these tags are left out.
    pub except_tags: Vec<u32>,
}

#[derive(Clone, Copy, Debug)]
pub struct ExportId(usize);

#[derive(Default)]
pub(super) struct Subscriber {
    export: Export,
    /// The prefixes whose routes the subscriber has.
    sent: BTreeSet<Ipv6Net>,
    /// The prefixes whose changes the subscriber has yet to get.
    pending: BTreeSet<Ipv6Net>,
}

impl Export {
    fn wants(&self, prefix: Ipv6Net, route: Candidate) -> bool {
        !route.private
            && self.sources.contains(&route.source)
            && self.filter.permits(prefix)
            && !self.except_tags.contains(&route.tag)
    }
}

impl Router {
    pub fn subscribe(&mut self, export: Export) -> ExportId {
        let id = ExportId(self.exports.len());
        self.exports.push(Subscriber::default());
        self.resubscribe(id, export);
        id
    }

    /// Changes a subscription. The subscriber gets every matching route again, and a withdrawal of
    /// each route that no longer matches.
    pub fn resubscribe(&mut self, ExportId(index): ExportId, export: Export) {
        let wanted = self.rib.prefixes_with(|prefix, route| export.wants(prefix, route));
        let subscriber = &mut self.exports[index];
        subscriber.pending = wanted.chain(subscriber.sent.iter().copied()).collect();
        subscriber.export = export;
    }

    /// What has changed since the last call.
    pub fn take_exported(&mut self, ExportId(index): ExportId) -> Exported {
        let mut changes = Vec::new();
        for prefix in std::mem::take(&mut self.exports[index].pending) {
            let best = self.best(self.rib.candidates(prefix));
            match best.filter(|best| self.exports[index].export.wants(prefix, *best)) {
                Some(best) => {
                    self.exports[index].sent.insert(prefix);
                    changes.push((prefix, Some(self.view(prefix, best, true))));
                }
                None => changes
                    .extend(self.exports[index].sent.remove(&prefix).then_some((prefix, None))),
            }
        }
        changes
    }

    /// Replaces a protocol's subscriptions, whose IDs are kept in `ids`.
    pub fn replace_subscriptions(&mut self, ids: &mut Vec<ExportId>, exports: Vec<Export>) {
        let mut exports = exports.into_iter();
        ids.iter().for_each(|id| self.resubscribe(*id, exports.next().unwrap_or_default()));
        ids.extend(exports.map(|export| self.subscribe(export)));
    }

    /// What has changed for all of a protocol's subscriptions.
    pub fn take_all_exported(&mut self, ids: &[ExportId]) -> Exported {
        let mut changes: Exported = ids.iter().flat_map(|id| self.take_exported(*id)).collect();
        // A prefix that passes from one export to another must end up present.
        changes.sort_by_key(|(_, route)| route.is_some());
        changes
    }

    pub(super) fn note_for_export(&mut self, prefixes: &[Ipv6Net]) {
        for Subscriber { export, sent, pending } in &mut self.exports {
            let concerns = |prefix: &&Ipv6Net| {
                sent.contains(*prefix)
                    || self.rib.candidates(**prefix).iter().any(|it| export.wants(**prefix, *it))
            };
            pending.extend(prefixes.iter().filter(concerns));
        }
    }

    /// Exports a port's routes again. The kernel deletes them when the port goes down, however
    /// briefly.
    pub(super) fn export_again(&mut self, port: PortId) {
        let uses_port = |prefix: &Ipv6Net| {
            let best = self.best(self.rib.candidates(*prefix));
            best.is_some_and(|it| self.resolved_paths(it).iter().any(|it| it.port() == Some(port)))
        };
        let prefixes: Vec<Ipv6Net> =
            self.exports.iter().flat_map(|it| it.sent.iter().copied()).filter(uses_port).collect();
        self.note_for_export(&prefixes);
    }
}
