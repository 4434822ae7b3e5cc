//! The suite's topology, and the steps that its parts are made of, each with its checks.
//!
//! Hosts and routers share the LAN. Sources send on another wire, every router's upstream
//! one. Each router also has a wire to itself, with no listeners, that no stream may reach.

use std::net::Ipv6Addr;
use std::time::Duration;

use rbridge_control::mld::{Filter, QuerierView, Settings};
use wire::mld::RecordKind::*;
use wire::mld::{Query, Record};

pub use crate::net::*;

pub const LAN: Wire = 0;
pub const SOURCES: Wire = 15;
/// Routers, by address. Each test says which of the suite's names they go by.
pub const LOW: Node = 1;
pub const HIGH: Node = 2;
pub const HIGHEST: Node = 3;
pub const TAR_HOST: Node = 11;
pub const REF_HOST: Node = 12;
pub const REF_HOST_2: Node = 13;

pub const LLQT: Duration = secs(2);
pub const OQPT: Duration = secs(255);
pub const STARTUP_INTERVAL: Duration = Duration::from_millis(31_250);

/// A group from the named sources, or if there are none, from any.
#[derive(Clone, Copy)]
pub struct Membership(pub Ipv6Addr, pub &'static [Ipv6Addr]);

impl Membership {
    pub fn current(self) -> Record {
        record(if self.1.is_empty() { IsExclude } else { IsInclude }, self.0, self.1)
    }

    fn join(self) -> Record {
        record(if self.1.is_empty() { ToExclude } else { Allow }, self.0, self.1)
    }

    fn leave(self) -> Record {
        record(if self.1.is_empty() { ToInclude } else { Block }, self.0, self.1)
    }

    fn covers(self, source: Ipv6Addr, group: Ipv6Addr) -> bool {
        self.0 == group && (self.1.is_empty() || self.1.contains(&source))
    }
}

pub struct Suite {
    pub net: Net,
    /// What each host has joined.
    joined: Vec<(Node, Ipv6Addr, Option<Ipv6Addr>)>,
}

impl Suite {
    /// Three hosts, and the given routers past their start-up.
    pub fn with(routers: &[Node]) -> Self {
        let mut this = Self { net: Net::new(), joined: Vec::new() };
        for host in [TAR_HOST, REF_HOST, REF_HOST_2] {
            this.net.host(host, LAN, Settings::default());
        }
        if !routers.is_empty() {
            routers.iter().for_each(|&router| this.enable(router, Settings::default()));
            this.net.run(secs(45));
        }
        this
    }

    pub fn enable(&mut self, router: Node, settings: Settings) {
        self.net.router(router, Some(SOURCES), &[LAN, router], settings);
    }

    /// Runs for a while, and returns the mark from which to read the captured messages.
    pub fn observe(&mut self, duration: Duration) -> usize {
        let mark = self.net.sent.len();
        self.net.run(duration);
        mark
    }

    /// Runs up to the moment before `time`, and polls every node at that moment.
    pub fn run_until_just_before(&mut self, time: Duration) {
        let left = time - self.net.elapsed();
        self.net.run(left - MOMENT);
        self.net.act_on_all(|_, _| {});
        self.net.run(Duration::ZERO);
    }

    pub fn querier_seen_by(&self, router: Node) -> QuerierView {
        self.net.station(router).router.links().next().unwrap().1.querier(self.net.now())
    }

    pub fn filter_at(&self, router: Node, group: Ipv6Addr) -> Filter {
        self.net.station(router).router.links().next().unwrap().1.filter(group)
    }

    /// The times and senders of the General Queries on the LAN.
    pub fn general_queries(&self, mark: usize) -> Vec<(Duration, Node)> {
        self.net.queries(mark, LAN, true).into_iter().map(|(time, node, _)| (time, node)).collect()
    }

    /// The wanted streams reach the LAN once, by way of `router`, and nothing else is forwarded.
    #[track_caller]
    pub fn assert_forwards(&self, router: Node, wants: &[Membership]) {
        for group in [M1, M2, SSM] {
            for source in [S1, S2, S3] {
                let wanted = wants.iter().any(|want| want.covers(source, group));
                let expected = Vec::from_iter(wanted.then_some((router, LAN)));
                assert_eq!(self.net.stream(SOURCES, source, group), expected, "{source}, {group}");
            }
        }
    }

    /// Changes what a host has joined, and checks nothing.
    pub fn set(&mut self, host: Node, Membership(group, sources): Membership, joined: bool) {
        let any = sources.is_empty().then_some(None);
        for source in sources.iter().copied().map(Some).chain(any) {
            self.joined.retain(|&it| it != (host, group, source));
            self.joined.extend(joined.then_some((host, group, source)));
        }
        let own = self.joined.iter().filter(|it| (it.0, it.1) == (host, group));
        let filters = own.map(|it| it.2.map_or(Filter::ANY, |source| include(&[source])));
        self.net.listen(host, group, filters.fold(Filter::NONE, |all, one| all.merge(&one)));
    }

    /// The host reports twice, and no router asks anything.
    #[track_caller]
    pub fn join(&mut self, host: Node, want: Membership) {
        self.set(host, want, true);
        let mark = self.observe(secs(3));
        assert_eq!(self.net.records(mark, LAN, host), [want.join(), want.join()]);
        assert_eq!(self.net.queries(mark, LAN, false), []);
    }

    /// The host reports twice and the querier asks twice. Nobody answers, so every
    /// router gives the streams up after exactly LLQT.
    #[track_caller]
    pub fn leave_last(&mut self, host: Node, want: Membership, querier: Node) {
        let start = self.net.elapsed();
        let Membership(group, sources) = want;
        let source = *sources.first().unwrap_or(&S1);
        let routers = self.net.routers();
        self.set(host, want, false);
        let mark = self.observe(LLQT - MOMENT);
        assert_eq!(self.net.stream(SOURCES, source, group), [(querier, LAN)]);
        assert!(routers.iter().all(|&router| self.filter_at(router, group).admits(source)));
        self.net.run(MOMENT);
        assert_eq!(self.net.stream(SOURCES, source, group), []);
        assert!(!routers.iter().any(|&router| self.filter_at(router, group).admits(source)));

        self.net.run(secs(3));
        assert_eq!(self.net.records(mark, LAN, host), [want.leave(), want.leave()]);
        let asked = |after| (start + secs(after), querier, query(Some(group), sources));
        assert_eq!(self.net.queries(mark, LAN, false), [asked(0), asked(1)]);
    }

    /// The host reports twice and the querier asks. `other` answers, so the S flag
    /// is set, and no router gives the streams up even for a moment.
    #[track_caller]
    pub fn leave_shared(&mut self, host: Node, want: Membership, querier: Node, other: Node) {
        let start = self.net.elapsed();
        let mark = self.net.sent.len();
        let Membership(group, sources) = want;
        self.set(host, want, false);
        for _ in 0..500 {
            self.net.run(Duration::from_millis(10));
            self.assert_forwards(querier, &[want]);
            assert!(self.net.routers().iter().all(|&it| self.filter_at(it, group).admits(S1)));
        }
        assert_eq!(self.net.records(mark, LAN, host), [want.leave(), want.leave()]);
        let answers = self.net.records(mark, LAN, other);
        assert!(!answers.is_empty() && answers.iter().all(|answer| *answer == want.current()));

        // The suite counts two queries. If the repeated leave comes after the answer,
        // though, it starts a new round (RFC 3810, 7.4.2 and 7.6.3), which makes three.
        let times = |node| self.net.since(mark, LAN).filter(move |it| it.node == node);
        let answered = times(other).next().unwrap().time;
        let repeated = times(host).last().unwrap().time;
        let asked =
            |time, suppress| (time, querier, Query { suppress, ..query(Some(group), sources) });
        let expected = if repeated < answered {
            vec![asked(start, false), asked(start + secs(1), true)]
        } else {
            vec![asked(start, false), asked(repeated, false), asked(repeated + secs(1), true)]
        };
        assert_eq!(self.net.queries(mark, LAN, false), expected);
    }

    /// Waits for one General Query, from `querier`, and for the answers. Returns the mark.
    #[track_caller]
    pub fn general_query(&mut self, querier: Node) -> usize {
        let mark = self.observe(self.querier_seen_by(querier).next_query_in + secs(10));
        assert_eq!(self.general_queries(mark), [(self.net.elapsed() - secs(10), querier)]);
        mark
    }

    /// The host answers the next General Query with exactly `wants`.
    #[track_caller]
    pub fn assert_answer(&mut self, querier: Node, host: Node, wants: &[Membership]) {
        let mark = self.general_query(querier);
        let expected: Vec<_> = wants.iter().map(|want| want.current()).collect();
        assert_eq!(self.net.records(mark, LAN, host), expected);
    }

    /// The router sends two start-up queries and then one after the query interval,
    /// and the host answers each.
    #[track_caller]
    pub fn start_router_late(&mut self, router: Node, host: Node, want: Membership) {
        let start = self.net.elapsed();
        self.enable(router, Settings::default());
        let mark = self.observe(secs(200));
        let times = [Duration::ZERO, STARTUP_INTERVAL, STARTUP_INTERVAL + secs(125)];
        let expected = times.map(|time| (start + time, router, query(None, &[])));
        assert_eq!(self.net.queries(mark, LAN, true), expected);
        assert_eq!(self.net.records(mark, LAN, host), vec![want.current(); 3]);
    }

    /// Disconnects `old`. Exactly `timeout` after its last query, and not before, `new`
    /// sends the first of two General Queries. Returns the mark, once they are answered.
    #[track_caller]
    pub fn take_over(&mut self, old: Node, new: Node, timeout: Duration) -> usize {
        let &(last, sender) = self.general_queries(0).last().unwrap();
        assert_eq!(sender, old);
        self.net.kill(old);
        let mark = self.net.sent.len();
        self.run_until_just_before(last + timeout);
        self.assert_forwards(new, &[]);
        self.net.run(secs(45));
        let times = [last + timeout, last + timeout + STARTUP_INTERVAL];
        assert_eq!(self.net.queries(mark, LAN, true), times.map(|it| (it, new, query(None, &[]))));
        mark
    }
}
