//! `rbridge sim`.

use std::fs;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{ArgGroup, Args, ValueEnum, value_parser};
use control::wmrp::Refresh;
use sim::{Activity, Break, LoadngScenario, Map, Millis, Scenario, Setup, parse_rate};

use crate::config::Time;
use crate::console::{Progress, note, print_report};
use crate::text;

const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_NODES: i64 = Map::MAX_NODES as i64;
const MAX_WARNINGS: usize = 5;
const PROGRESS_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Protocol {
    /// A mesh of Rbridges, from a cold start to rest
    Wmrp,
    /// IPv6 routers that find their routes when they ping each other
    Loadng,
}

#[derive(Args)]
#[command(group = ArgGroup::new("map").required(true))]
pub struct SimFlags {
    /// A map in meshnet-lab's JSON, in NetJSON or from `show topology`, plain or gzip
    #[arg(long, value_name = "FILE", group = "map")]
    topology: Option<PathBuf>,
    /// A grid, such as 10x5
    #[arg(long, value_name = "WxH", group = "map", value_parser = parse_grid)]
    grid: Option<(usize, usize)>,
    /// This many nodes, scattered and linked to those in range
    #[arg(long, value_name = "N", group = "map", value_parser = value_parser!(u32).range(2..=MAX_NODES))]
    random: Option<u32>,
    #[arg(long, ignore_case = true, default_value = "wmrp")]
    protocol: Protocol,
    /// With LOADng: pings between random routers, one a second [default: 100]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000))]
    pings: Option<u32>,
    /// Spread evenly over the nodes [default: one each]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(..=65_536))]
    terminals: Option<u32>,
    /// The share of frames that each of the map's links loses, each way [default: as the map says]
    #[arg(long, value_name = "0-1", value_parser = parse_share)]
    loss: Option<f32>,
    /// A link's delay, one way
    #[arg(long, value_name = "TIME", default_value = "1ms")]
    delay: Time<0, 1>,
    /// The rate of each link for which the map gives none, in Mbit/s or like 500kbit [default: no limit]
    #[arg(long, value_name = "RATE", value_parser = parse_rate)]
    rate: Option<u32>,
    /// Nodes start at random times up to this
    #[arg(long, value_name = "TIME", default_value = "1s")]
    stagger: Time<0, 3600>,
    /// Refresh at the thesis's fixed periods
    #[arg(long)]
    fixed_periods: bool,
    /// How long to watch the mesh at rest; 0 skips that [default: a whole refresh cycle; 120s with LOADng]
    #[arg(long, value_name = "TIME")]
    rest: Option<Time<0, 86_400>>,
    /// The same seed gives the same report
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// [default: one for each CPU]
    #[arg(long, value_name = "N", value_parser = value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// Print the report as JSON
    #[arg(long)]
    json: bool,
    /// Also draw convergence and overhead
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    #[command(flatten, next_help_heading = "Activity, between the cold start and rest")]
    activity: ActivityFlags,
}

#[derive(Args)]
struct ActivityFlags {
    /// How long it lasts [default: 60s, if there are faults, roams or buses]
    #[arg(long, value_name = "TIME")]
    duration: Option<Time<1, 3600>>,
    /// Broken links, failed and rebooted nodes, and partitions, each minute
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=600))]
    faults: u32,
    /// Terminals that move to another node, each minute
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=60_000))]
    roams: u32,
    /// Further nodes, which move from stop to stop; each of the map's nodes is a stop
    #[arg(long, value_name = "N", default_value_t = 0, value_parser = value_parser!(u32).range(..=MAX_NODES))]
    buses: u32,
    /// A bus changes stop this often
    #[arg(long, value_name = "TIME", default_value = "30s", requires = "buses")]
    dwell: Time<1, 3600>,
    /// How much of that time it has no link
    #[arg(long, value_name = "TIME", default_value = "0", requires = "buses")]
    travel: Time<0, 3600>,
    /// A bus keeps its carrier when it changes stop
    #[arg(long, requires = "buses")]
    silent_handover: bool,
    /// Frames a second between random terminals, in the whole mesh
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u32).range(..=10_000))]
    frames: u32,
}

pub fn run(flags: &SimFlags) -> Result<()> {
    if flags.protocol == Protocol::Loadng {
        let scenario: LoadngScenario = flags.loadng_scenario()?;
        check_memory(scenario.memory_bytes())?;
        let report = with_progress(|progress| scenario.run(progress))?;
        return print_report(flags.json, &report, || report.to_text());
    }
    let scenario: Scenario = flags.scenario()?;
    check_memory(scenario.memory_bytes())?;
    warn(&scenario.warnings());
    flags.svg.as_deref().map(text::check_writable).transpose()?;
    let report = with_progress(|progress| scenario.run(progress))?;
    print_report(flags.json, &report, || report.to_text())?;
    flags.svg.as_deref().map_or(Ok(()), |path| text::write(path, &report.to_svg()))
}

fn warn(warnings: &[String]) {
    warnings.iter().take(MAX_WARNINGS).for_each(|warning| note(&format!("warning: {warning}")));
    if warnings.len() > MAX_WARNINGS {
        note(&format!("warnings that are not shown: {}", warnings.len() - MAX_WARNINGS));
    }
}

fn with_progress<T>(run: impl FnOnce(&(dyn Fn(&str, f64) + Sync)) -> T) -> T {
    let progress = Progress::always();
    let shown_at = Mutex::new(Instant::now());
    run(&|phase, seconds| {
        if let Ok(mut shown_at) = shown_at.lock()
            && shown_at.elapsed() >= PROGRESS_INTERVAL
        {
            *shown_at = Instant::now();
            progress.show(&format!("{phase}: at {seconds:.1} s of virtual time"));
        }
    })
}

impl SimFlags {
    fn map(&self) -> Result<Map> {
        let mut map: Map = match (&self.topology, self.grid) {
            (Some(path), _) => Map::parse(&text::read(path, MAX_FILE_BYTES)?)
                .with_context(|| path.display().to_string())?,
            (_, Some((width, height))) => Map::grid(width, height),
            _ => Map::random(self.random.unwrap_or_default() as usize, self.seed),
        };
        if let Some(loss) = self.loss {
            map.set_loss(loss);
        }
        if let Some(rate_kbps) = self.rate {
            map.set_default_rate(rate_kbps);
        }
        warn(&map.warnings);
        Ok(map)
    }

    fn loadng_scenario(&self) -> Result<LoadngScenario> {
        let for_wmrp: bool = self.terminals.is_some() || self.fixed_periods || self.svg.is_some();
        ensure!(
            !for_wmrp && self.activity.activity()?.is_none(),
            "--terminals, --fixed-periods, --svg and the flags for activity need --protocol wmrp"
        );
        Ok(LoadngScenario {
            map: self.map()?,
            seed: self.seed,
            delay: millis(self.delay.0),
            pings: self.pings.unwrap_or(100),
            rest: self.rest.map_or(LoadngScenario::DEFAULT_REST, |time| millis(time.0)),
        })
    }

    fn scenario(&self) -> Result<Scenario> {
        ensure!(self.pings.is_none(), "--pings needs --protocol loadng");
        let map = self.map()?;
        let buses = self.activity.buses as usize;
        let setup = Setup {
            seed: self.seed,
            terminals: self.terminals.map_or(map.names.len() + buses, |count| count as usize),
            buses,
            delay: millis(self.delay.0),
            stagger: millis(self.stagger.0),
            refresh: if self.fixed_periods { Refresh::Fixed } else { Refresh::BackOff },
        };
        Ok(Scenario {
            activity: self.activity.activity()?,
            rest: self.rest.map(|time| millis(time.0)),
            threads: self.threads.map_or(0, usize::from),
            ..Scenario::new(map, setup)
        })
    }
}

impl ActivityFlags {
    fn activity(&self) -> Result<Option<Activity>> {
        ensure!(self.travel.0 < self.dwell.0, "--travel must be shorter than --dwell");
        let wanted: bool = self.duration.is_some() || self.faults + self.roams + self.buses > 0;
        Ok(wanted.then(|| Activity {
            duration: self.duration.map_or(Activity::default().duration, |time| millis(time.0)),
            faults_per_minute: self.faults,
            roams_per_minute: self.roams,
            frames_per_second: self.frames,
            dwell: millis(self.dwell.0),
            travel: millis(self.travel.0),
            handover: if self.silent_handover { Break::Silent } else { Break::Carrier },
        }))
    }
}

fn millis(time: Duration) -> Millis {
    time.as_millis() as Millis
}

/// Refuses a run that does not fit in memory, as the kernel might kill another process instead.
fn check_memory(needed: u64) -> Result<()> {
    let text: String = fs::read_to_string("/proc/meminfo").unwrap_or_default();
    let line: Option<&str> = text.lines().find_map(|line| line.strip_prefix("MemAvailable:"));
    let kilobytes: Option<u64> = line.and_then(|it| it.split_whitespace().next()?.parse().ok());
    let available: u64 = kilobytes.map_or(u64::MAX, |kilobytes| kilobytes << 10);
    ensure!(
        needed <= available,
        "this needs about {:.1} GB of memory, and {:.1} GB is available: use fewer nodes or terminals",
        needed as f64 / 1e9,
        available as f64 / 1e9
    );
    Ok(())
}

fn parse_grid(text: &str) -> Result<(usize, usize), String> {
    let side = |text: &str| text.trim().parse::<usize>().ok();
    text.split_once(['x', 'X', '×'])
        .and_then(|(width, height)| side(width).zip(side(height)))
        .filter(|(width, height)| (2..=Map::MAX_NODES).contains(&width.saturating_mul(*height)))
        .ok_or_else(|| format!("a grid is written like 10x5, and has 2 to {MAX_NODES} nodes"))
}

fn parse_share(text: &str) -> Result<f32, String> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |number| (number, 100.0));
    let share: Option<f32> = number.trim().parse::<f32>().ok().map(|number| number / whole);
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| "a share is from 0 to 1, or from 0% to 100%".into())
}
