//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand, value_parser};
use wire::Mac;

use crate::config::{Address, Engine, Id, Level, LogFormat, PortName, Prefix, Time};
use crate::doctor::DoctorFlags;
use crate::generate::GenerateFlags;
use crate::loadng::LoadngCommand;
use crate::show::ShowFlags;
use crate::sim::SimFlags;
use crate::watch::{CaptureFlags, MonitorFlags, TraceFlags};

/// A mesh Rbridge and IPv6 router that forwards with XDP and AF_XDP
#[derive(Parser)]
#[command(version)]
pub struct Cli {
    /// The daemon's control socket
    #[arg(long, global = true, value_name = "PATH", default_value = "/run/rbridge/rbridge.sock")]
    pub socket: PathBuf,
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the daemon, in the foreground
    Run(RunFlags),
    /// Make a running daemon read its configuration again, and apply the difference
    Reload,
    /// Print one of a running daemon's tables
    Show(ShowFlags),
    /// Change or query a running daemon's IPv6 routes
    #[command(subcommand)]
    Route(RouteCommand),
    /// Ping another Rbridge along the label path
    Ping(PingFlags),
    /// List the Rbridges on the label path to another
    Traceroute(Target),
    /// Print the stages and the verdict of the next frames that match
    Trace(TraceFlags),
    /// Write a port's frames as pcapng, including those that tcpdump cannot see
    Capture(CaptureFlags),
    /// Print events as they happen
    Monitor(MonitorFlags),
    /// Make LOADng look for a route
    #[command(subcommand)]
    Loadng(LoadngCommand),
    /// Check this box and its ports, and say how to mend what is wrong
    Doctor(DoctorFlags),
    /// Check a configuration file, and print it with its defaults filled in
    Check { file: PathBuf },
    /// Measure rbridge beside Linux's own forwarders, in network namespaces
    Bench(BenchFlags),
    /// Run the protocol and the forwarding on a simulated mesh, on a virtual clock
    Sim(SimFlags),
    /// Build a mesh of three nodes in network namespaces, and put it through its paces
    Demo {
        /// Leave the network running, to explore
        #[arg(long)]
        keep: bool,
    },
    /// Print the manual page, or a shell's completions
    Generate(GenerateFlags),
    /// What a daemon starts to outlive it
    #[command(hide = true)]
    Keep,
}

#[derive(Subcommand)]
pub enum RouteCommand {
    /// Add a static route, or another next hop to one
    Add {
        prefix: Prefix,
        /// "via ADDRESS", "port PORT" or both, or "blackhole" or "unreachable"; then perhaps "preference N" and "metric N"
        #[arg(required = true)]
        how: Vec<String>,
    },
    /// Remove a prefix's static routes
    Del { prefix: Prefix },
    /// Print the route that an address takes
    Get {
        address: Address,
        /// Print an array of one object
        #[arg(long)]
        json: bool,
    },
    /// Give every prefix in a file the same static route
    Load {
        /// A prefix on each line, plain or gzip
        file: PathBuf,
        /// As for "route add"
        #[arg(required = true)]
        how: Vec<String>,
        /// Copy these routes into the kernel too, which is slow
        #[arg(long)]
        mirror: bool,
    },
}

/// Flags add to the file's ports, and override its settings.
#[derive(Args)]
pub struct RunFlags {
    /// Ports that face Rbridges, terminals or both. Any port may be a glob, such as "eth*"
    #[arg(value_name = "PORT")]
    pub ports: Vec<PortName>,
    /// A port that faces other Rbridges only; may be repeated
    #[arg(long, value_name = "PORT")]
    pub core: Vec<PortName>,
    /// A port that faces terminals only; may be repeated
    #[arg(long, value_name = "PORT")]
    pub access: Vec<PortName>,
    /// A configuration file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// This node's ID, unique in the mesh [default: derived from a MAC address]
    #[arg(long, value_name = "N")]
    pub node_id: Option<Id>,
    /// What forwards known unicast [default: xdp]
    #[arg(long, ignore_case = true)]
    pub engine: Option<Engine>,
    /// A file with the mesh's key, without which no node may join
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// The least that is logged [default: info]
    #[arg(long, value_name = "LEVEL", ignore_case = true)]
    pub log_level: Option<Level>,
    /// How the log is written [default: text]
    #[arg(long, value_name = "FORMAT", ignore_case = true)]
    pub log_format: Option<LogFormat>,
}

#[derive(Args)]
pub struct Target {
    /// The other Rbridge's ID
    pub node: Id,
    /// Different flows may take different ones of several equal paths
    #[arg(long, value_name = "0-255", default_value_t = 0)]
    pub flow: u8,
    /// Print an array of objects
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct PingFlags {
    #[command(flatten)]
    pub target: Target,
    /// How many to send
    #[arg(short, long, value_name = "N", default_value_t = 4, value_parser = value_parser!(u32).range(1..))]
    pub count: u32,
    /// The time between them
    #[arg(short, long, value_name = "TIME", default_value = "250ms")]
    pub interval: Time<0, 3600>,
}

#[derive(Args)]
pub struct BenchFlags {
    #[command(subcommand)]
    pub command: Option<BenchCommand>,
    /// Run only this; may be repeated
    #[arg(long, value_name = "NAME", value_parser = bench::SCENARIOS, value_delimiter = ',')]
    pub scenario: Vec<String>,
    /// The full table, as for "route load" [default: a generated one]
    #[arg(long, value_name = "FILE")]
    pub routes: Option<PathBuf>,
    /// Turns for each contender; a third as many for sizes, latency and tcp
    #[arg(long, value_name = "N", default_value_t = 9, value_parser = value_parser!(u16).range(1..))]
    pub rounds: u16,
    /// The length of a turn, in milliseconds
    #[arg(long, value_name = "N", default_value_t = 250, value_parser = value_parser!(u16).range(10..))]
    pub millis: u16,
    /// Print the results as JSON
    #[arg(long, global = true)]
    pub json: bool,
    /// Also draw them as a chart
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum BenchCommand {
    /// Find the highest rate at which a device cabled between two of your ports loses nothing
    ZeroLoss(ZeroLossFlags),
}

#[derive(Args)]
pub struct ZeroLossFlags {
    /// The port to flood with test frames
    #[arg(long, value_name = "PORT")]
    pub tx: PortName,
    /// The port on which they come back
    #[arg(long, value_name = "PORT")]
    pub rx: PortName,
    /// The device's address, if it is a router [default: that of the --rx port, for a bridge]
    #[arg(long, value_name = "MAC")]
    pub next_hop: Option<Mac>,
    /// The packets' source
    #[arg(long, value_name = "ADDRESS", default_value = "fd00::1")]
    pub source: Address,
    /// Their destination, which a router must send towards --rx
    #[arg(long, value_name = "ADDRESS", default_value = "fd00::2")]
    pub destination: Address,
    /// The frame size, without the check sequence
    #[arg(long, value_name = "BYTES", default_value_t = 64, value_parser = value_parser!(u16).range(62..=1514))]
    pub size: u16,
    /// The length of a trial, in milliseconds; RFC 2544 asks for 60000
    #[arg(long, value_name = "N", default_value_t = 5000, value_parser = value_parser!(u32).range(10..))]
    pub millis: u32,
    /// The highest rate to try, in frames a second [default: as fast as one core sends]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..))]
    pub max_rate: Option<u32>,
}
