//! The commands of `docs/deployment.md`, exactly as they are written there.

use std::fs;

use super::package::{Scratch, confined};
use super::source;
use crate::support::manual::Machine;
use crate::support::*;

/// Stand-ins for `rbridge` and `systemctl`, since a box has only a folder and no systemd.
const STAND_INS: &str = r#"
rbridge() { $BINARY --socket $BOX/socket "$@"; }
drop_ins() { find $BOX/etc -path '*/rbridge.service.d/*' | xargs -r sed -n "s/^$1=//p" | sh -e; }
systemctl() {
    case "$*" in
    "enable --now rbridge")
        $CONFINED $BINARY --socket $BOX/socket run --config $BOX/etc/rbridge/rbridge.toml &>$BOX/log &
        timeout 20 sh -c "until grep -q 'is running' $BOX/log; do sleep 0.05; done"
        drop_ins ExecStartPost ;;
    "restart dnsmasq")
        dnsmasq --conf-file=/dev/null --conf-dir=$BOX/etc/dnsmasq.d --no-resolv --leasefile-ro --pid-file= ;;
    "enable nftables") ;;
    "restart nftables") nft -f $BOX/etc/nftables.conf ;;
    *) false ;;
    esac
}
"#;

#[test]
fn the_guide_builds_three_boxes_with_a_gateway_and_dhcp() {
    let mut net = Net::new("xdp");
    let scratch = Scratch::new(&net);
    let boxes @ [a, b, c] = &["a", "b", "c"].map(|it| Machine(it, net.host(it)));
    for (from, to) in [(a, b), (b, c), (c, a)] {
        lab::cable((&from.1, "eth0"), (&to.1, "eth1")).unwrap();
    }
    let terminals = [(2, b), (3, c)].map(|(number, at)| {
        let host = net.host(&format!("t{number}"));
        lab::cable((&at.1, "eth2"), (&host, "eth0")).unwrap();
        Station::on(host, number)
    });
    let provider = net.host("provider");
    lab::cable((&a.1, "eth3"), (&provider, "eth0")).unwrap();
    shell(&provider, manual::PROVIDER_SCRIPT).unwrap();
    let uplink =
        "ip address add 192.0.2.2/24 dev eth3; ip address add 2001:db8::2/64 dev eth3 nodad";
    shell(&a.1, uplink).unwrap();
    for machine in boxes {
        machine.create_etc(&net, &["rbridge", "systemd/system", "sysctl.d", "dnsmasq.d"]);
    }
    let script = scratch.0.join("lease");
    fs::write(&script, manual::DHCP_SCRIPT).unwrap();

    let guide = fs::read_to_string(source("docs/deployment.md")).unwrap();
    let mut printed = String::new();
    for (place, commands) in manual::blocks(&guide) {
        let places: &[&Machine] = match place {
            "every box" => &[a, b, c],
            "a" => &[a],
            "b and c" => &[b, c],
            "a terminal" => {
                for it in &terminals {
                    let lease =
                        format!("chmod +x {0}; udhcpc -i eth0 -fqn -t 10 -s {0}", script.display());
                    shell(&it.host, &lease).unwrap();
                    it.autoconfigured();
                    shell(&it.host, commands).unwrap();
                }
                continue;
            }
            _ => panic!("the guide has no place \"{place}\""),
        };
        let prelude = format!("BINARY={BINARY} CONFINED='{}'{STAND_INS}", confined());
        printed.extend(places.iter().map(|machine| machine.run(&net, &prelude, commands)));
    }
    assert_eq!(printed.matches(" dhcp ").count(), 2, "{printed}");
    assert!(printed.contains("rbridge_mesh_links 3"), "{printed}");
    assert!(b.1.ip("link show eth0").unwrap().contains("mtu 1530"));

    // With the link from b to the gateway down, b's terminal is reached through c.
    a.1.ip("link set eth0 down").unwrap();
    until("a way round", || terminals[0].host.run("ping -c 1 -W 1 192.0.2.1").is_ok());
}
