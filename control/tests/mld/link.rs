//! One link, driven directly: settings, limits, views and scale.

use std::net::Ipv6Addr;
use std::time::{Duration, Instant};

use rbridge_control::mld::*;
use wire::mld::RecordKind::{self, *};
use wire::mld::{Message, Mld, Query, Version};

use crate::net::*;

struct Rig {
    link: Link,
    now: Instant,
}

impl Rig {
    /// A querier, `fe80::5`, that has just sent its last start-up query.
    fn new(settings: Settings) -> Self {
        let now = Instant::now();
        let mut this = Self { link: Link::new(settings, interface(5), now), now };
        this.wait(Duration::from_millis(31_250));
        this
    }

    fn wait(&mut self, duration: Duration) -> Vec<Event> {
        let end = self.now + duration;
        while self.now < end {
            self.now = self.link.poll(self.now).min(end);
        }
        self.link.poll(end);
        std::iter::from_fn(|| self.link.next_event()).collect()
    }

    fn hear(&mut self, source: Ipv6Addr, message: Message) -> Vec<Event> {
        self.link.receive(self.now, &Mld { source, message });
        self.wait(Duration::ZERO)
    }

    fn report(&mut self, kind: RecordKind, group: Ipv6Addr, sources: &[Ipv6Addr]) -> Vec<Event> {
        self.hear(interface(9).address, Message::Report(vec![record(kind, group, sources)]))
    }

    fn reconfigure(&mut self, settings: Settings) -> Vec<Event> {
        self.link.reconfigure(self.now, settings, interface(5));
        self.wait(Duration::ZERO)
    }
}

fn sent(query: Query) -> Event {
    Event::Send(Mld { source: interface(5).address, message: Message::Query(query) })
}

fn joining(group: Ipv6Addr, filter: Filter) -> Settings {
    Settings { static_joins: [(group, filter)].into(), ..Settings::default() }
}

#[test]
fn groups_beyond_the_limit_are_refused_until_there_is_room() {
    let mut rig = Rig::new(Settings { max_groups: 1, ..joining(SSM, include(&[S1])) });
    assert_eq!(rig.report(ToExclude, M1, &[]), [Event::Filter(M1, Filter::ANY)]);
    assert_eq!(
        rig.report(Allow, M2, &[S1]),
        [Event::Warning(Warning::TooManyGroups { group: M2 })]
    );
    assert_eq!(rig.report(ToInclude, M2, &[]), []);
    rig.report(ToInclude, M1, &[]);
    rig.wait(secs(2));
    assert_eq!(rig.report(Allow, M2, &[S1]), [Event::Filter(M2, include(&[S1]))]);
}

#[test]
fn sources_beyond_the_limit_are_refused_and_those_within_it_refreshed() {
    let mut rig = Rig::new(Settings { max_sources: 2, ..Settings::default() });
    let refusal = |group| Event::Warning(Warning::TooManySources { group, refused: 1 });
    rig.report(Allow, M1, &[S2, S3]);
    rig.wait(secs(200));
    assert_eq!(rig.report(IsInclude, M1, &[S1, S2, S3]), [refusal(M1)]);
    rig.wait(secs(200));
    assert_eq!(rig.link.filter(M1), include(&[S2, S3]));

    let events = rig.report(ToExclude, M2, &[S1, S2, S3]);
    assert_eq!(events, [Event::Filter(M2, exclude(&[S1, S2])), refusal(M2)]);
}

#[test]
fn fast_leave_stops_streams_at_once_and_asks_nothing() {
    let mut rig = Rig::new(Settings { fast_leave: true, ..Settings::default() });
    rig.report(ToExclude, M1, &[]);
    assert_eq!(rig.report(Block, M1, &[S1]), [Event::Filter(M1, exclude(&[S1]))]);
    assert_eq!(rig.report(ToInclude, M1, &[S2, S3]), [Event::Filter(M1, include(&[S2, S3]))]);
    assert_eq!(rig.report(Block, M1, &[S2]), [Event::Filter(M1, include(&[S3]))]);
    rig.hear(interface(9).address, Message::ReportV1(M1));
    let events = rig.hear(interface(9).address, Message::Done(M1));
    assert_eq!(events, [Event::Filter(M1, Filter::NONE)]);
    assert_eq!(rig.wait(secs(100)), []);
}

#[test]
fn a_static_join_outlasts_listeners_and_follows_the_settings() {
    let mut link = Link::new(joining(M1, include(&[S1])), interface(5), Instant::now());
    assert_eq!(link.next_event(), Some(Event::Filter(M1, include(&[S1]))));

    let mut rig = Rig::new(joining(M1, include(&[S1])));
    assert_eq!(rig.report(IsExclude, M1, &[S1, S2]), [Event::Filter(M1, exclude(&[S2]))]);
    assert!(rig.wait(secs(1000)).contains(&Event::Filter(M1, include(&[S1]))));
    assert_eq!(rig.report(Block, M1, &[S1]), []);
    let events = rig.reconfigure(joining(M2, Filter::ANY));
    assert_eq!(events, [Event::Filter(M1, Filter::NONE), Event::Filter(M2, Filter::ANY)]);
}

#[test]
fn the_ssm_range_can_be_moved() {
    let mut rig = Rig::new(Settings::default());
    rig.report(IsExclude, M1, &[]);
    rig.report(Allow, M1, &[S1]);
    let ssm_range = vec!["ff1e::/16".parse().unwrap()];
    let events = rig.reconfigure(Settings { ssm_range, ..Settings::default() });
    assert_eq!(events, [Event::Filter(M1, include(&[S1]))]);
    assert_eq!(rig.report(IsExclude, SSM, &[]), [Event::Filter(SSM, Filter::ANY)]);

    // An MLDv1 host must not switch off the group's source filtering (RFC 4604, 3.5 and 3.7).
    let refusal = Event::Warning(Warning::SourceRequired { group: M1 });
    assert_eq!(rig.hear(interface(9).address, Message::ReportV1(M1)), [refusal]);
    assert_eq!(rig.hear(interface(9).address, Message::Done(M1)), []);
    assert_eq!(rig.report(Block, M1, &[S1]), [sent(query(Some(M1), &[S1]))]);
}

#[test]
fn the_timers_follow_the_settings() {
    let mut rig = Rig::new(Settings::default());
    rig.reconfigure(Settings {
        robustness: 3,
        query_interval: secs(20),
        query_response_interval: secs(4),
        last_listener_query_interval: Duration::from_millis(100),
        ..Settings::default()
    });
    let asked = |group, max_response_delay| {
        sent(Query { max_response_delay, robustness: 3, interval: secs(20), ..query(group, &[]) })
    };
    rig.report(IsExclude, M1, &[]);
    assert_eq!(rig.wait(secs(64) - MOMENT), vec![asked(None, secs(4)); 3]);
    assert_eq!(rig.wait(MOMENT), [Event::Filter(M1, Filter::NONE)]);

    rig.report(IsExclude, M1, &[]);
    let specific = asked(Some(M1), Duration::from_millis(100));
    assert_eq!(rig.report(ToInclude, M1, &[]), std::slice::from_ref(&specific));
    assert_eq!(rig.wait(Duration::from_millis(300) - MOMENT), vec![specific; 2]);
    assert_eq!(rig.wait(MOMENT), [Event::Filter(M1, Filter::NONE)]);
}

#[test]
fn source_queries_are_split_by_s_flag_and_mtu() {
    let mut rig = Rig::new(Settings::default());
    let sources: Vec<_> = (1..=100).map(source).collect();
    let asked = |range: std::ops::Range<usize>, suppress| {
        sent(Query { suppress, ..query(Some(M1), &sources[range]) })
    };
    rig.report(Allow, M1, &sources);
    assert_eq!(rig.report(ToInclude, M1, &[]), [asked(0..89, false), asked(89..100, false)]);
    rig.report(IsInclude, M1, &sources[..5]);
    assert_eq!(rig.wait(secs(1)), [asked(5..94, false), asked(94..100, false), asked(0..5, true)]);
    assert_eq!(rig.wait(secs(1)), [Event::Filter(M1, include(&sources[..5]))]);
}

#[test]
fn a_query_on_demand_wants_a_quick_answer_and_leaves_the_schedule_alone() {
    let mut rig = Rig::new(Settings::default());
    let quick = [sent(Query { max_response_delay: secs(1), ..query(None, &[]) })];
    rig.link.query_now();
    assert_eq!(rig.wait(Duration::ZERO), quick);
    for _ in 0..100 {
        rig.link.query_now();
        assert_eq!(rig.wait(Duration::from_millis(4)), []);
    }
    assert_eq!(rig.wait(Duration::from_millis(100)), quick);
    assert_eq!(rig.wait(Duration::from_millis(124_500) - MOMENT), []);
    assert_eq!(rig.wait(MOMENT), [sent(query(None, &[]))]);
}

#[test]
fn the_loser_of_an_election_falls_silent_in_mid_round() {
    let mut rig = Rig::new(Settings::default());
    rig.report(IsExclude, M1, &[]);
    rig.report(ToInclude, M1, &[]);
    // The address as a whole is higher, but only the interface ID counts.
    let winner = "fe80:0:0:1::4".parse().unwrap();
    let unspecific = Query { robustness: 0, interval: secs(0), ..query(None, &[]) };
    assert_eq!(rig.hear(winner, Message::Query(unspecific)), [Event::Querier(false)]);
    rig.link.query_now();
    assert_eq!(rig.wait(secs(254)), [Event::Filter(M1, Filter::NONE)]);
    let expected = QuerierView {
        querier: winner,
        is_self: false,
        version: Version::V2,
        robustness: 2,
        query_interval: secs(125),
        next_query_in: secs(1),
    };
    assert_eq!(rig.link.querier(rig.now), expected);
    assert_eq!(rig.wait(secs(1)), [Event::Querier(true), sent(query(None, &[]))]);
}

#[test]
fn messages_that_mean_nothing_to_a_router_are_ignored() {
    let mut rig = Rig::new(Settings::default());
    assert_eq!(rig.hear(Ipv6Addr::UNSPECIFIED, Message::ReportV1(M1)), []);
    assert_eq!(rig.hear(interface(5).address, Message::Query(query(None, &[]))), []);
    for group in ["ff02::1", "ff01::5", "ff00::5"] {
        assert_eq!(rig.report(ToExclude, group.parse().unwrap(), &[]), []);
    }
    assert_eq!(rig.link.groups(rig.now).count(), 0);
    rig.report(IsExclude, M1, &[]);
    assert_eq!(rig.hear(interface(9).address, Message::Done(M1)), []);
}

#[test]
fn the_view_shows_modes_and_timers() {
    let mut rig = Rig::new(joining(M2, Filter::ANY));
    rig.hear(interface(9).address, Message::ReportV1(M2));
    rig.report(IsExclude, M1, &[S1]);
    rig.wait(secs(10));
    rig.report(Allow, M1, &[S2]);
    let first = GroupView {
        group: M1,
        filter: exclude(&[S1]),
        is_static: false,
        version: Version::V2,
        expires_in: Some(secs(250)),
        sources: vec![
            SourceView { source: S1, expires_in: None },
            SourceView { source: S2, expires_in: Some(secs(260)) },
        ],
    };
    let second = GroupView {
        group: M2,
        filter: Filter::ANY,
        is_static: true,
        version: Version::V1,
        sources: Vec::new(),
        ..first
    };
    assert_eq!(rig.link.groups(rig.now).collect::<Vec<_>>(), [first, second]);
}

#[test]
fn bad_settings_are_named() {
    let good = Settings::default;
    assert_eq!(good().check(), Ok(()));
    for (settings, word) in [
        (Settings { robustness: 0, ..good() }, "robustness"),
        (Settings { query_interval: secs(10), ..good() }, "shorter"),
        (Settings { query_interval: secs(40_000), ..good() }, "31744"),
        (Settings { last_listener_query_interval: secs(0), ..good() }, "1 ms"),
        (Settings { query_response_interval: secs(70), ..v1() }, "MLDv1"),
        (Settings { ssm_range: vec!["2001:db8::/32".parse().unwrap()], ..good() }, "ff00::/8"),
        (joining(S1, Filter::ANY), "multicast group"),
        (joining(SSM, Filter::ANY), "name its sources"),
    ] {
        assert!(settings.check().unwrap_err().contains(word), "{word}");
    }
}

#[test]
fn ten_thousand_groups_each_expire_on_time() {
    let mut rig = Rig::new(Settings::default());
    let step = Duration::from_millis(1);
    for number in 0..10_000 {
        rig.wait(step);
        rig.report(IsExclude, group(number), &[]);
    }
    rig.wait(secs(250));
    for number in 0..10_000 {
        assert_eq!(rig.link.poll(rig.now), rig.now + step);
        assert_eq!(rig.wait(step), [Event::Filter(group(number), Filter::NONE)]);
    }
}
