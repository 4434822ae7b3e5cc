//! Numbered routers on numbered links, each run by rbridge or by BIRD.
//!
//! Router R has the ID 0.0.0.R. On link L it has the port `lL`, fd00:L::R and fe80::R.

use std::path::PathBuf;
use std::time::Duration;

use lab::{Host, Process};

use crate::support::*;

const FIRST_LAN: u8 = 4;
/// The dead interval leaves room for a busy machine.
const TIMERS: &str = "hello_interval = 1, dead_interval = 6, retransmit_interval = 1";
pub const BIRD_TIMERS: &str = "hello 1; dead 6; wait 2; retransmit 2;";

#[track_caller]
pub fn eventually(what: &str, mut condition: impl FnMut() -> bool) {
    lab::wait_for(what, Duration::from_secs(90), || {
        let met = condition();
        // Each look starts a process or two.
        std::thread::sleep(Duration::from_millis(if met { 0 } else { 100 }));
        met.then_some(())
    })
    .unwrap();
}

pub struct Site {
    pub net: Net,
    routers: Vec<Host>,
}

impl Site {
    /// Each link with the routers on it. From link 4 up, each also has a host, fd00:L::99.
    pub fn new(links: &[(u8, &[u8])]) -> Self {
        let mut net = Net::new("xdp");
        let count = links.iter().flat_map(|(_, ends)| *ends).max().unwrap();
        let routers = (1..=*count).map(|number| {
            let host = net.lab.host(&format!("r{number}")).unwrap();
            host.sysctl("ipv6/conf/default/addr_gen_mode", "1").unwrap();
            host
        });
        let mut site = Self { routers: routers.collect(), net };
        for &(link, ends) in links {
            site.connect(link, ends);
        }
        site
    }

    fn connect(&mut self, link: u8, ends: &[u8]) {
        let port = format!("l{link}");
        let mut hosts: Vec<Host> = ends.iter().map(|it| self.router(*it).clone()).collect();
        if link >= FIRST_LAN {
            hosts.push(self.net.lab.host(&format!("h{link}")).unwrap());
        }
        // Always through a hub, whose ports take whatever XDP or a kernel sends.
        let cabled: Vec<(&Host, &str)> = hosts.iter().map(|host| (host, port.as_str())).collect();
        self.net.hub(&format!("hub{link}"), &cabled);
        for (host, number) in hosts.iter().zip(ends.iter().chain(&[99])) {
            host.ip(&format!("address add fd00:{link}::{number}/64 dev {port} nodad")).unwrap();
            host.ip(&format!("address add fe80::{number}/64 dev {port} nodad")).unwrap();
        }
        if let Some(host) = hosts.get(ends.len()) {
            host.ip(&format!("route add default via fd00:{link}::{}", ends[0])).unwrap();
        }
    }

    pub fn router(&self, number: u8) -> &Host {
        &self.routers[usize::from(number) - 1]
    }

    /// `ports` has each link, and further keys for its `ospf` table.
    pub fn rbridge(&mut self, number: u8, settings: &str, ports: &[(u8, &str)]) -> Daemon {
        self.net.config = format!("router_id = {number}\nospf.lsa_interval = 1\n{settings}\n");
        for (link, keys) in ports {
            let table = format!("ospf = {{ {TIMERS}, {keys} }}");
            self.net.config += &routed_port(&format!("l{link}"), &table);
        }
        self.net.daemon(self.router(number), "")
    }

    /// `areas` goes inside its OSPF protocol, and `statics` inside a static one that it exports.
    pub fn bird(&self, number: u8, areas: &str, statics: &str) -> Bird {
        let (host, file) = (self.router(number), |it| self.net.file(&format!("bird{number}.{it}")));
        let export = if statics.is_empty() { "none" } else { "where source = RTS_STATIC" };
        let config = format!(
            "router id 0.0.0.{number};\nlog stderr all;\nprotocol device {{}}\n\
             protocol kernel {{ ipv6 {{ export where source != RTS_STATIC; }}; }}\n\
             protocol static outside {{ ipv6; {statics} }}\n\
             protocol ospf v3 {{ ipv6 {{ export {export}; }};\n{areas} }}\n"
        );
        std::fs::write(file("conf"), config).unwrap();
        host.sysctl("ipv6/conf/all/forwarding", "1").unwrap();
        let mut command = host.command("bird");
        command.arg("-f").arg("-c").arg(file("conf")).arg("-s").arg(file("ctl"));
        Bird { process: self.net.spawn(&mut command), socket: file("ctl") }
    }

    fn host(&self, link: u8) -> &Host {
        self.net.lab.hosts().iter().find(|it| it.name().ends_with(&format!("-h{link}"))).unwrap()
    }

    /// Waits until packets from one link's host reach another's, by way of these routers.
    #[track_caller]
    pub fn expect_path(&self, from: u8, to: u8, routers: &[u8]) {
        let (host, target) = (self.host(from), format!("fd00:{to}::99"));
        eventually("an answer", || host.run(&format!("ping -c 1 -W 0.5 {target}")).is_ok());
        eventually("the path", || {
            let trace =
                host.run(&format!("traceroute -6 -n -q 1 -N 1 -w 1 -m 5 {target}")).unwrap();
            let hops = trace
                .lines()
                .skip(1)
                .map(|line| line.split_whitespace().nth(1)?.rsplit(':').next()?.parse::<u8>().ok());
            hops.eq(routers.iter().chain(&[99]).map(|it| Some(*it)))
        });
    }
}

/// Across area 1.
pub fn virtual_link_to(router: u8) -> String {
    format!("ospf.virtual_link = [{{ area = 1, router_id = {router}, {TIMERS} }}]")
}

/// One of BIRD's interfaces, with further options.
pub fn bird_port(link: u8, options: &str) -> String {
    format!("interface \"l{link}\" {{ {BIRD_TIMERS} {options} }};")
}

pub struct Bird {
    process: Process,
    socket: PathBuf,
}

impl Bird {
    /// Empty if it does not answer.
    pub fn ask(&self, command: &str) -> String {
        let mut birdc = std::process::Command::new("birdc");
        lab::output(birdc.arg("-s").arg(&self.socket).arg(command)).unwrap_or_default()
    }

    pub fn route(&self, prefix: &str) -> String {
        self.ask(&format!("show route {prefix} all"))
    }
}

impl Drop for Bird {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let tables =
                ["ospf neighbors", "ospf state all"].map(|it| self.ask(&format!("show {it}")));
            let lines = tables.iter().flat_map(|table| table.lines().take(80));
            eprintln!("--- BIRD\n{}{}", self.process.log(), Vec::from_iter(lines).join("\n"));
        }
    }
}
