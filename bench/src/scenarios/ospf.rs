//! How soon a router forwards by a burst of external routes, and in how much memory.
//!
//! A sender is cabled to the router under test, and that router to BIRD, whose host owns every
//! destination. Once the routers are adjacent and idle, BIRD is told to originate the routes.

use std::collections::BTreeSet;
use std::net::{Ipv6Addr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use ipnet::Ipv6Net;
use lab::{Bird, Frr, Host, Lab, Process};

use super::Bench;
use crate::report::Comparison;
use crate::{Product, table};

const RBRIDGE: &str = "rbridge";
const BIRD: &str = "BIRD";
const FRR: &str = "FRR";

const ROUTES: usize = 50_000;
const TIMEOUT: Duration = Duration::from_secs(60);
/// The longest trial. A router whose socket overflows gets the rest by BIRD's retransmissions,
/// which can take many minutes.
const CUT_OFF: Duration = Duration::from_secs(15);
/// The pause between two probes of a route that is not installed yet.
const PAUSE: Duration = Duration::from_millis(2);
/// BIRD originates a route to this address from the start.
const MARKER: Ipv6Addr = Ipv6Addr::new(0xfd00, 2, 0, 0, 0, 0, 0, 1);

impl Bench<'_> {
    pub(super) fn ospf(&mut self) -> Result<()> {
        // No /48 is inside another, so each destination needs its own route.
        let mut routes = self.options.routes.clone();
        routes.retain(|it| it.prefix_len() == 48);
        let mut routes = table::into_lab(&routes);
        routes.retain(|it| it.addr().segments()[0] != MARKER.segments()[0]);
        fastrand::Rng::with_seed(4).shuffle(&mut routes);
        routes.truncate(ROUTES);
        if !Bird::is_installed() || routes.is_empty() {
            let why =
                if routes.is_empty() { "the table has no /48" } else { "BIRD is not installed" };
            self.report.skipped.push(format!("ospf: {why}"));
            return Ok(());
        }
        let mut names = vec![BIRD];
        match Frr::is_installed() {
            true => names.push(FRR),
            false => self.report.skipped.push("FRR, which is not installed".into()),
        }
        let title = |what: &str| format!("{} OSPF routes: {what}", routes.len());
        let comparisons = [
            Comparison::new("ospf", &title("until all forward"), "ms", BIRD),
            Comparison::new("ospf", &title("peak memory"), "MB", names[names.len() - 1]),
        ];
        let contenders = self.contenders(&[RBRIDGE], &names);
        let mut cut_off = BTreeSet::new();
        self.interleave(comparisons, &contenders, self.fewer_rounds(), |index| {
            let contender = contenders[index];
            let (time, megabytes, dropped) = trial(contender.product, contender.name, &routes)?;
            cut_off.extend(time.is_none().then(|| contender.label()));
            Ok(([time.unwrap_or(CUT_OFF).as_secs_f64() * 1e3, megabytes], dropped))
        })?;
        self.report.skipped.extend(cut_off.iter().map(|name| {
            format!("the end of an OSPF trial of {name}: any that was not done in {CUT_OFF:?} counts as that")
        }));
        Ok(())
    }
}

enum Router {
    Rbridge(Process),
    Bird(Bird),
    Frr(Frr),
}

fn bird_config(id: u8, protocols: &str, export: &str) -> String {
    format!(
        "router id 0.0.0.{id};\nprotocol device {{}}\n{protocols}\n\
         protocol ospf v3 {{ ipv6 {{ export {export}; }};\n\
         area 0 {{ interface \"wan\" {{ type ptp; hello 1; dead 120; }}; }}; }}\n"
    )
}

impl Router {
    /// Starts a router with its defaults, except for the network type and the Hello and dead intervals.
    fn start(product: &Product, name: &str, lab: &Lab, host: &Host) -> Result<Self> {
        Ok(match name {
            RBRIDGE => {
                let config = "router_id = 1\nport = [{ name = \"lan\", role = \"routed\" }, \
                    { name = \"wan\", role = \"routed\", ospf = \
                    { network = \"point-to-point\", hello_interval = 1, dead_interval = 120 } }]";
                let file = lab.write("router.toml", config)?;
                Self::Rbridge(product.run(lab, host, &format!("--config {}", file.display()))?)
            }
            BIRD => {
                let config = bird_config(1, "protocol kernel { ipv6 { export all; }; }", "none");
                Self::Bird(Bird::start(lab, host, &config)?)
            }
            _ => {
                let config = "router ospf6\nospf6 router-id 0.0.0.1\nexit\ninterface wan\n\
                    ipv6 ospf6 network point-to-point\nipv6 ospf6 hello-interval 1\n\
                    ipv6 ospf6 dead-interval 120\nipv6 ospf6 area 0";
                Self::Frr(Frr::start(lab, host, &[("ospf6d", config)])?)
            }
        })
    }

    /// The peak resident memory and the BPF maps of the router, counting each page once.
    fn megabytes(&self) -> Result<f64> {
        let processes = match self {
            Self::Rbridge(process) | Self::Bird(Bird { process, .. }) => {
                std::slice::from_ref(process)
            }
            Self::Frr(frr) => &frr.processes,
        };
        let all = processes.iter().map(Process::memory).collect::<Result<Vec<_>>>()?;
        // FRR's daemons have the same libraries, which count once.
        let files = all.iter().map(|it| it.files).max().unwrap_or(0);
        let own: u64 = all.iter().map(|it| it.peak_resident - it.files + it.bpf).sum();
        Ok((own + files) as f64 / 1e6)
    }
}

/// Returns the time unless it was cut off, the megabytes, and the packets that the router's socket dropped.
fn trial(
    product: &Product,
    name: &str,
    routes: &[Ipv6Net],
) -> Result<(Option<Duration>, f64, u64)> {
    let mut lab = Lab::new("rbbench")?;
    let (sender, host, origin) = (lab.host("sender")?, lab.host("router")?, lab.host("origin")?);
    lab.hosts().iter().try_for_each(|it| it.sysctl("ipv6/conf/default/accept_dad", "0"))?;
    lab::cable((&sender, "lan"), (&host, "lan"))?;
    lab::cable((&host, "wan"), (&origin, "wan"))?;
    host.ip("address add fd00:1::1/64 dev lan nodad")?;
    sender.ip("address add fd00:1::2/64 dev lan nodad")?;
    sender.ip("route add fd00::/8 via fd00:1::1")?;
    origin.ip("-6 route add local fd00::/8 dev lo")?;

    let statics: String = routes.iter().map(|it| format!("route {it} blackhole;\n")).collect();
    let protocols = format!(
        "protocol static {{ ipv6; route {MARKER}/128 blackhole; }}\n\
         protocol static flood {{ ipv6; disabled; {statics} }}"
    );
    let router = Router::start(product, name, &lab, &host)?;
    let bird = Bird::start(&lab, &origin, &bird_config(2, &protocols, "all"))?;
    let prober = Prober::new(&sender, &origin)?;
    lab::wait_for("the first route", TIMEOUT, || prober.forwards(MARKER).ok())?;
    // Let the routers' throttles expire, and start at a random point in BIRD's 1 s tick.
    thread::sleep(Duration::from_millis(fastrand::u64(1000..2000)));

    let mut destinations =
        Vec::from_iter(routes.iter().map(|it| Ipv6Addr::from_bits(it.addr().to_bits() | 1)));
    fastrand::shuffle(&mut destinations);
    let started = Instant::now();
    let done = thread::scope(|scope| {
        scope.spawn(|| bird.ask("enable flood"));
        prober.last_to_forward(&destinations, started + CUT_OFF)
    });
    // The kernel's table counts in no router's memory, so rbridge must fill it too.
    lab::wait_for("the kernel's table", TIMEOUT, || {
        thread::sleep(Duration::from_millis(100));
        (done.is_none() || kernel_routes(&host).ok()? > routes.len()).then_some(())
    })?;
    let sockets = host.run("cat /proc/net/raw6")?;
    let drops = sockets.lines().filter_map(|it| it.split_whitespace().last()?.parse::<u64>().ok());
    Ok((done.map(|at| at - started), router.megabytes()?, drops.sum()))
}

fn kernel_routes(host: &Host) -> Result<usize> {
    Ok(host.ip("-6 route show root fd00::/8")?.lines().count())
}

/// Sends datagrams through the router.
struct Prober {
    from: UdpSocket,
    to: UdpSocket,
    port: u16,
}

impl Prober {
    fn new(sender: &Host, origin: &Host) -> Result<Self> {
        let bind = |host: &Host| host.enter(|| Ok(UdpSocket::bind("[::]:0")?));
        let (from, to) = (bind(sender)?, bind(origin)?);
        to.set_read_timeout(Some(Duration::from_millis(200)))?;
        Ok(Self { port: to.local_addr()?.port(), from, to })
    }

    /// Whether the router forwards to `destination`. A datagram to `MARKER` follows the probe, so
    /// that a slow probe is not counted as lost.
    fn forwards(&self, destination: Ipv6Addr) -> Result<bool> {
        let number = fastrand::u64(..) << 1;
        for (to, number) in [(destination, number), (MARKER, number + 1)] {
            self.from.send_to(&number.to_be_bytes(), (to, self.port))?;
        }
        let mut bytes = [0; 8];
        let mut arrived = false;
        while u64::from_be_bytes(bytes) != number + 1 {
            self.to.recv(&mut bytes)?;
            arrived |= u64::from_be_bytes(bytes) == number;
        }
        Ok(arrived)
    }

    /// Probes each destination until it is forwarded. Returns the time at which the last delayed
    /// destination was first forwarded, so the time spent probing the rest does not count.
    fn last_to_forward(&self, destinations: &[Ipv6Addr], deadline: Instant) -> Option<Instant> {
        let mut last = None;
        for &destination in destinations {
            let mut waited = false;
            loop {
                match self.forwards(destination) {
                    Ok(true) => break,
                    outcome => waited |= outcome.is_ok(),
                }
                if Instant::now() >= deadline {
                    return None;
                }
                thread::sleep(PAUSE);
            }
            last = last.filter(|_| !waited).or_else(|| Some(Instant::now()));
        }
        last
    }
}
