//! The log's levels, formats and limits.

use wire::Mac;

use super::events;
use crate::support::{Net, frames, until};

#[test]
fn each_part_has_its_level_and_no_packet_can_fill_the_log() {
    let mut net = Net::new("xdp");
    let node = net.quiet_host("node");
    net.config = "[log]\nformat = \"json\"\nwmrp = \"debug\"\nports = \"error\"".into();
    let daemon = net.daemon(&node, "--access lan");
    let station = net.station_at(1, &daemon);
    let mac = |number: u16| Mac([2, 0, 0, 0, (number >> 8) as u8, number as u8]);
    until("the terminals", || {
        (0..300).for_each(|number| station.send(&frames::data(Mac::BROADCAST, mac(number), 60)));
        daemon.show("terminals").len() == 300
    });

    let log = events(&daemon.process);
    assert_eq!(log.len(), daemon.process.log().lines().count());
    assert!(log.iter().all(|it| it["source"] != "ports"));
    let arrivals: Vec<_> =
        log.iter().filter(|it| it["level"] == "debug" && it["mac"].is_string()).collect();
    assert_eq!(arrivals.len(), 100);
    assert!(arrivals[99]["message"].as_str().unwrap().contains("more like this will be left out"));

    daemon.reload("");
    node.ip("link set lan down").unwrap();
    until("a line of text", || daemon.logged(" INFO ports: lan: down"));
}
