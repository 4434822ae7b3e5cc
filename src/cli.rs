//! The command line. A command's own flags are beside its code.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::bench::BenchFlags;
use crate::config::{Engine, Id, Level, LogFormat, PortName};
use crate::doctor::DoctorFlags;
use crate::generate::GenerateFlags;
use crate::loadng::LoadngCommand;
use crate::ping::{PingFlags, Target};
use crate::route::RouteCommand;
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
