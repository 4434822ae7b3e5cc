//! A router's OSPF settings, and their text for rbridge, BIRD and FRR.

use crate::support::routed_port;

/// The dead interval in seconds. With a Hello every second, it allows for a busy machine.
pub const DEAD: u16 = 5;
/// Every virtual link crosses this area.
const TRANSIT: u8 = 1;

#[derive(Clone, Copy, PartialEq)]
enum Network {
    Broadcast,
    PointToPoint,
    Passive,
}

#[derive(Clone)]
pub struct Port {
    pub link: u8,
    network: Network,
    pub area: u8,
    pub cost: u16,
    pub priority: u8,
    pub instance: u8,
    pub hello: u16,
    pub dead: u16,
    /// The size of the SHA-2 digest in bits, and the secret.
    pub key: Option<(u16, String)>,
    pub key_as_frr_8: bool,
}

pub fn lan(link: u8) -> Port {
    Port {
        link,
        network: Network::Broadcast,
        area: 0,
        cost: 10,
        priority: 1,
        instance: 0,
        hello: 1,
        dead: DEAD,
        key: None,
        key_as_frr_8: false,
    }
}

pub fn wire(link: u8) -> Port {
    Port { network: Network::PointToPoint, ..lan(link) }
}

pub fn passive(link: u8) -> Port {
    Port { network: Network::Passive, ..lan(link) }
}

impl Port {
    pub fn area(self, area: u8) -> Self {
        Self { area, ..self }
    }

    pub fn cost(self, cost: u16) -> Self {
        Self { cost, ..self }
    }

    /// The port's `[[port]]` table. The key for link N must be in the file `keyN`.
    pub fn for_rbridge(&self) -> String {
        let Self { link, area, cost, priority, instance, hello, dead, .. } = self;
        let mut keys = format!(
            "area = {area}, cost = {cost}, priority = {priority}, instance_id = {instance}, \
             hello_interval = {hello}, dead_interval = {dead}, retransmit_interval = 1"
        );
        keys += match self.network {
            Network::Broadcast => "",
            Network::PointToPoint => ", network = \"point-to-point\"",
            Network::Passive => ", passive = true",
        };
        if let Some((bits, _)) = self.key {
            keys += &format!(
                ", key_file = \"key{link}\", key_id = 7, key_algorithm = \"hmac-sha{bits}\""
            );
        }
        keys += &format!(", key_as_frr_8 = {}", self.key_as_frr_8);
        routed_port(&format!("l{link}"), &format!("ospf = {{ {keys} }}"))
    }

    fn for_bird(&self) -> String {
        let Self { link, cost, priority, instance, hello, dead, .. } = self;
        let mut options = format!(
            "cost {cost}; priority {priority}; hello {hello}; dead {dead}; wait 2; retransmit 2;"
        );
        options += match self.network {
            Network::Broadcast => "",
            Network::PointToPoint => "type ptp;",
            Network::Passive => "stub;",
        };
        if let Some((bits, secret)) = &self.key {
            options += &format!(
                "authentication cryptographic; password \"{secret}\" {{ id 7; algorithm hmac sha{bits}; }};"
            );
        }
        format!("interface \"l{link}\" instance {instance} {{ {options} }};\n")
    }

    fn for_frr(&self) -> String {
        let Self { link, area, cost, priority, instance, hello, dead, .. } = self;
        let mut lines = vec![
            format!("cost {cost}"),
            format!("priority {priority}"),
            format!("instance-id {instance}"),
            format!("hello-interval {hello}"),
            format!("dead-interval {dead}"),
            "retransmit-interval 1".into(),
        ];
        match self.network {
            Network::Broadcast => {}
            Network::PointToPoint => lines.push("network point-to-point".into()),
            Network::Passive => lines.push("passive".into()),
        }
        lines.extend(self.key.iter().map(|(bits, secret)| {
            format!("authentication key-id 7 hash-algo hmac-sha-{bits} key {secret}")
        }));
        lines.push(format!("area {area}"));
        let lines: String = lines.iter().map(|line| format!("ipv6 ospf6 {line}\n")).collect();
        format!("interface l{link}\n{lines}exit\n")
    }
}

/// The route to a link that is outside OSPF. BIRD tags it with the link's number.
#[derive(Clone, Copy)]
pub struct External {
    pub link: u8,
    pub metric_type: u8,
    pub metric: u32,
}

/// A peer's configuration.
#[derive(Clone, Default)]
pub struct Config {
    pub ports: Vec<Port>,
    pub stub: Option<u8>,
    pub nssa: Option<u8>,
    pub external: Option<External>,
    /// The number of further external routes, from fd01:1::/48 up. Only BIRD supports this.
    pub blackholes: usize,
    /// The router at the far end of a virtual link. Only BIRD supports this.
    pub virtual_link: Option<u8>,
}

impl<const N: usize> From<[Port; N]> for Config {
    fn from(ports: [Port; N]) -> Self {
        Self { ports: ports.into(), ..Self::default() }
    }
}

impl Config {
    pub fn with_external(ports: impl Into<Self>, link: u8) -> Self {
        Self { external: Some(External { link, metric_type: 2, metric: 20 }), ..ports.into() }
    }

    pub fn for_bird(&self, number: u8) -> String {
        let mut statics: String = (1..=self.blackholes)
            .map(|it| format!("route fd01:{it:x}::/48 blackhole;\n"))
            .collect();
        if let Some(External { link, metric_type, metric }) = self.external {
            statics += &format!(
                "route fd00:{link}::/64 via \"l{link}\" {{ ospf_metric{metric_type} = {metric}; ospf_tag = {link}; }};"
            );
        }
        let export = if statics.is_empty() { "none" } else { "where source = RTS_STATIC" };
        let areas = std::collections::BTreeSet::from_iter(self.ports.iter().map(|it| it.area));
        let areas = areas.into_iter().map(|area| {
            let ports = self.ports.iter().filter(|it| it.area == area);
            let mut text: String = ports.map(Port::for_bird).collect();
            if self.stub == Some(area) {
                text += "stub;";
            } else if self.nssa == Some(area) {
                text += "nssa; summary; default nssa;";
            } else if let Some(end) = self.virtual_link.filter(|_| area == TRANSIT) {
                text +=
                    &format!("virtual link 0.0.0.{end} {{ hello 1; dead {DEAD}; retransmit 2; }};");
            }
            format!("area {area} {{ {text} }};\n")
        });
        format!(
            "router id 0.0.0.{number};\nprotocol device {{}}\n\
             protocol kernel {{ ipv6 {{ export where source != RTS_STATIC; }}; }}\n\
             protocol static outside {{ ipv6; {statics} }}\n\
             protocol ospf v3 {{ ipv6 {{ export {export}; }};\n{} }}\n",
            areas.collect::<String>()
        )
    }

    pub fn for_frr(&self, number: u8) -> String {
        assert!(self.blackholes == 0 && self.virtual_link.is_none());
        let mut text = format!("router ospf6\nospf6 router-id 0.0.0.{number}\n");
        text.extend(self.stub.map(|area| format!("area {area} stub\n")));
        text.extend(self.nssa.map(|area| format!("area {area} nssa\n")));
        text += "exit\n";
        text.extend(self.ports.iter().map(Port::for_frr));
        // Redistribution comes last, or FRR finds no forwarding address for an NSSA.
        text.extend(self.external.map(|External { metric_type, metric, .. }| {
            format!(
                "router ospf6\nredistribute connected metric {metric} metric-type {metric_type}\n"
            )
        }));
        text
    }
}

/// The rbridge setting for a virtual link to a router.
pub fn virtual_link_to(router: u8) -> String {
    let timers = format!("hello_interval = 1, dead_interval = {DEAD}, retransmit_interval = 1");
    format!("ospf.virtual_link = [{{ area = {TRANSIT}, router_id = {router}, {timers} }}]")
}
