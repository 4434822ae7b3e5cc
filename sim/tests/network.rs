//! The simulator's own instruments, and what they show of the protocol.

use control::wmrp::Refresh;
use rbridge_sim::*;

fn settled(map: &Map, setup: Setup) -> Network {
    let mut network = Network::new(map, setup).unwrap();
    network.run(10_000).unwrap();
    assert_eq!(Audit::of(&network), Audit::default());
    network
}

fn after(network: &mut Network, action: Action, time: Millis) -> Audit {
    network.schedule(0, action);
    network.run(time).unwrap();
    Audit::of(network)
}

fn run(scenario: &Scenario) -> Report {
    scenario.run(&|_, _| {}).unwrap()
}

fn with_terminals(terminals: usize) -> Setup {
    Setup { terminals, ..Setup::default() }
}

#[test]
fn an_audit_sees_a_silent_break_before_the_nodes_do() {
    let mut square = settled(&Map::grid(2, 2), Setup::default());
    // Each way: the link's own ends, and the two diagonals, which have it on one of their paths.
    let audit = after(&mut square, Action::Cut(0, Break::Silent), 10);
    assert_eq!((audit.unreachable_pairs, audit.stale_pairs), (6, 0));

    let mut line = settled(&Map::grid(3, 1), Setup::default());
    let audit = after(&mut line, Action::Cut(0, Break::Silent), 10);
    assert_eq!(audit, Audit { stale_pairs: 4, ..Audit::default() });
    line.run(7000).unwrap();
    assert!(Audit::is_clean(&line));
}

#[test]
fn an_audit_sees_the_loops_and_detours_of_a_ring_that_is_still_converging() {
    let mut ring = Map::grid(9, 1);
    ring.links.push(Link::clean(8, 0));
    let mut network = settled(&ring, Setup { delay: 20, ..Setup::default() });
    let audit = after(&mut network, Action::Cut(0, Break::Carrier), 15);
    assert!(audit.looping_pairs > 0 && audit.broadcast_faults > 0, "{audit:?}");
    network.run(1000).unwrap();
    network.schedule(0, Action::Mend(0, Break::Carrier));
    let audits: Vec<Audit> =
        (0..100).map(|_| network.run(10).map(|()| Audit::of(&network)).unwrap()).collect();
    assert!(audits.iter().any(|audit| audit.detour_pairs > 0));
    assert_eq!(audits.last(), Some(&Audit::default()));
}

#[test]
fn a_move_costs_two_short_messages_however_many_terminals_stay() {
    let map = Map::grid(2, 1);
    let bytes = |moves: bool| {
        let mut network = settled(&map, with_terminals(1000));
        // It leaves the part that it shared with others at the start.
        after(&mut network, Action::Roam { terminal: 0, to: 0 }, 100);
        after(&mut network, Action::Roam { terminal: 0, to: 1 }, 100);
        after(&mut network, Action::Roam { terminal: 0, to: 0 }, 100);
        let lost = after(&mut network, Action::Roam { terminal: 0, to: moves.into() }, 1);
        assert_eq!(lost.lost_terminals, u64::from(moves));
        network.run(10).unwrap();
        assert!(Audit::is_clean(&network));
        network.control_bytes().into_iter().sum::<u64>()
    };
    assert_eq!(bytes(true) - bytes(false), (14 + 16 + 8) + (14 + 16));
}

#[test]
fn idle_bytes_are_those_of_hellos_mtu_checks_and_one_refresh_of_each_message() {
    let report = run(&Scenario::new(Map::grid(2, 1), with_terminals(2)));
    let (hello, tc, mc) = (14.0 + 20.0 + 26.0 + 48.0, 14.0 + 20.0, 14.0 + 24.0);
    // The link's MTU is checked twice in the cycle, by a probe from each end and its echo.
    let (mtu, checks) = (14.0 + 22.0, 2.0 * 2.0 * (14.0 + 1600.0));
    let expected = hello / 1.775 + (tc + mc + mtu + checks) / 1323.0;
    let measured = report.idle.idle_bytes_per_link_per_s.unwrap();
    assert!((measured / expected - 1.0).abs() < 0.01, "{measured}");
}

#[test]
fn fixed_periods_repeat_everything_and_forget_a_failed_node() {
    let fixed = Setup { refresh: Refresh::Fixed, ..with_terminals(20) };
    let report = run(&Scenario::new(Map::grid(20, 1), fixed));
    // On a line each message crosses each link one way. This leaves out the frames' headers.
    let messages = (20.0 * 23.6 / 5.0 + 20.0 * (24.0 + 22.0) / 20.0) / 2.0;
    let beyond_hellos = report.idle.idle_bytes_per_link_per_s.unwrap() - 108.0 / 1.775;
    assert!((messages..messages * 1.7).contains(&beyond_hellos), "{beyond_hellos}");
    assert_eq!((report.audit, report.rest.unwrap().duration_s), (Audit::default(), 20.0));
}

#[test]
fn a_hub_with_more_links_than_ports_reaches_them_all() {
    let star = Map { links: (1..150).map(|at| Link::clean(0, at)).collect(), ..Map::grid(150, 1) };
    assert_eq!(Audit::unused_links(&settled(&star, with_terminals(150))), 0);
}

#[test]
fn a_link_costs_what_its_rate_or_its_cost_says() {
    let mut map = Map::grid(5, 1);
    map.links[0].rate_kbps = Some(1000);
    map.links[1].cost = Some(3);
    (map.links[2].rate_kbps, map.links[2].cost) = (Some(1000), Some(25));
    assert_eq!(settled(&map, Setup::default()).link_costs(), [1009, 3, 25, 10].map(Some));
}

#[test]
fn links_that_share_a_port_keep_their_costs_and_rates() {
    let spoke = |at: usize| Link {
        cost: at.is_multiple_of(3).then_some(at as u16),
        rate_kbps: (at % 3 == 1).then_some(10_000),
        ..Link::clean(at % 2, at)
    };
    let between_hubs = Link { cost: Some(500), ..Link::clean(0, 1) };
    let links: Vec<Link> = (2..140).map(spoke).chain([between_hubs]).collect();
    let expected = links.iter().map(|it| it.cost.or(Some(it.rate_kbps.map_or(10, |_| 109))));
    let expected: Vec<Option<u16>> = expected.collect();
    let map = Map { links, ..Map::grid(140, 1) };
    assert_eq!(settled(&map, Setup::default()).link_costs(), expected);
    assert!(Scenario::new(map, Setup::default()).warnings().is_empty());
}

#[test]
fn costs_that_shared_ports_cannot_have_are_reported() {
    let pairs = (0..70).flat_map(|b| (0..b).map(move |a| (a, b)));
    let links = pairs.zip(1..).map(|((a, b), cost)| Link { cost: Some(cost), ..Link::clean(a, b) });
    let map = Map { links: links.collect(), ..Map::grid(70, 1) };
    let warnings = Scenario::new(map, Setup::default()).warnings();
    assert!(warnings[0].contains("may not cost what the map says"), "{warnings:?}");
}

#[test]
fn an_overloaded_link_delivers_at_its_rate_and_stays_up() {
    let mut map = Map::grid(2, 1);
    map.set_default_rate(480);
    let mut network = settled(&map, with_terminals(2));
    // The link passes one frame of 60 bytes in each millisecond, and is offered two.
    (0..20_000).for_each(|at| network.schedule(at / 2, Action::Send { from: 0, to: 1 }));
    for _ in 0..100 {
        network.run(100).unwrap();
        assert!(network.link_costs()[0].is_some());
    }
    let in_time = network.delivery().delivered;
    network.run(5000).unwrap();
    let queued = network.delivery().delivered - in_time;
    assert!(
        (9000..10_000).contains(&in_time) && (1000..1100).contains(&queued),
        "{in_time} {queued}"
    );
}

#[test]
fn a_newcomer_to_a_large_mesh_is_told_everything_within_one_hello_period() {
    let mut network = settled(&Map::grid(15, 10), with_terminals(1500));
    assert_eq!(after(&mut network, Action::Boot(77), 2100), Audit::default());
}

#[test]
fn frames_are_lost_as_the_links_lose_them() {
    let mut map = Map::grid(2, 1);
    map.set_loss(0.2);
    let activity = Some(Activity { duration: 10_000, ..Activity::default() });
    let report =
        run(&Scenario { activity, rest: Some(0), ..Scenario::new(map, with_terminals(2)) });
    let delivery = report.activity.unwrap().delivery.unwrap();
    assert!((0.77..0.83).contains(&delivery), "{delivery}");
}

#[test]
fn terminals_on_buses_stay_reachable() {
    let setup = Setup { buses: 10, ..with_terminals(200) };
    let activity = Some(Activity { frames_per_second: 200, ..Activity::default() });
    let map = Map::random(30, 1);
    let report = run(&Scenario { activity, rest: Some(0), ..Scenario::new(map, setup) });
    let activity = report.activity.unwrap();
    assert!(activity.bus_delivery.unwrap() > 0.99, "{activity:?}");
    assert_eq!((activity.frames.duplicates, report.audit), (0, Audit::default()));
}

#[test]
fn terminals_on_buses_stay_reachable_through_silent_handovers() {
    for seed in 1..=3 {
        let setup = Setup { seed, buses: 10, ..with_terminals(200) };
        let activity = Some(Activity {
            frames_per_second: 200,
            handover: Break::Silent,
            ..Activity::default()
        });
        let map = Map::random(30, seed);
        let report = run(&Scenario { activity, rest: Some(0), ..Scenario::new(map, setup) });
        let activity = report.activity.unwrap();
        assert!(activity.bus_delivery.unwrap() >= 0.995, "seed {seed}: {activity:?}");
        assert_eq!((activity.frames.duplicates, report.audit), (0, Audit::default()));
    }
}

#[test]
fn a_seed_gives_the_same_report_on_any_number_of_threads() {
    let report = |seed, threads| {
        let mut map = Map::random(40, 1);
        map.set_loss(0.02);
        let activity = Some(Activity {
            duration: 5000,
            faults_per_minute: 60,
            roams_per_minute: 300,
            ..Activity::default()
        });
        let setup = Setup { seed, buses: 5, ..with_terminals(100) };
        run(&Scenario { map, setup, activity, rest: Some(2000), threads })
    };
    assert!(report(7, 1) == report(7, 3) && report(7, 1) != report(8, 1));
}

#[test]
fn leipzig_converges_over_its_usable_links_and_stays_so() {
    let Some(path) = lab::test_data("topologies/freifunk-leipzig.json") else { return };
    let map = Map::parse(&std::fs::read_to_string(path).unwrap()).unwrap();
    let report = run(&Scenario { rest: Some(40_000), ..Scenario::new(map, with_terminals(210)) });
    let rest = report.rest.unwrap();
    assert!(report.converged_s.is_some() && rest.connected_audits == rest.audits, "{rest:?}");
    assert_eq!((rest.usable_link_flaps, report.unused_links), (0, 0));
    assert_eq!((report.audit.looping_pairs, report.audit.lost_terminals), (0, 0));
}
