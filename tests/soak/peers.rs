//! BIRD and FRR. Each runs OSPF on `ospf` and RIPng on `ripng`, and has one LAN for each protocol.

use lab::{Bird, Frr, Host, Lab};

const BIRD: &str = r#"
    router id 0.0.0.7;
    protocol device {}
    protocol direct { ipv6; interface "lan12"; }
    protocol kernel { ipv6 { export where source != RTS_DEVICE; }; }
    protocol ospf v3 {
        area 0 {
            interface "ospf" { hello 1; dead 8; wait 2; retransmit 2; };
            interface "lan11" { stub; };
        };
    }
    protocol rip ng {
        ipv6 { import all; export where source = RTS_DEVICE; };
        interface "ripng" { update time 2; timeout time 12; };
    }"#;

const OSPF6D: &str = "
    router ospf6
    ospf6 router-id 0.0.0.8
    exit
    interface ospf
    ipv6 ospf6 hello-interval 1
    ipv6 ospf6 dead-interval 8
    ipv6 ospf6 retransmit-interval 2
    ipv6 ospf6 area 0
    exit
    interface lan13
    ipv6 ospf6 passive
    ipv6 ospf6 area 0
    exit";

const RIPNGD: &str = "
    router ripng
    timers basic 2 12 8
    network ripng
    network lan14
    passive-interface lan14";

pub struct Peers {
    bird: (Option<Bird>, Host),
    frr: (Option<Frr>, Host),
}

impl Peers {
    pub fn start(lab: &Lab, bird: &Host, frr: &Host) -> Self {
        let mut peers = Self { bird: (None, bird.clone()), frr: (None, frr.clone()) };
        peers.restart_bird(lab);
        peers.restart_frr(lab);
        peers
    }

    pub fn restart_bird(&mut self, lab: &Lab) {
        let (bird, host) = &mut self.bird;
        *bird = None;
        *bird = Some(Bird::start(lab, host, BIRD).unwrap());
    }

    pub fn restart_frr(&mut self, lab: &Lab) {
        let (frr, host) = &mut self.frr;
        *frr = None;
        *frr = Some(Frr::start(lab, host, &[("ospf6d", OSPF6D), ("ripngd", RIPNGD)]).unwrap());
    }

    pub fn expect_alive(&mut self) {
        let bird = self.bird.0.iter_mut().map(|bird| &mut bird.process);
        for process in bird.chain(self.frr.0.iter_mut().flat_map(|frr| &mut frr.processes)) {
            assert_eq!(process.status(), None, "a peer has ended: {}", process.log());
        }
    }
}
