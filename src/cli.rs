//! The command line.

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};

use crate::config::{Address, Engine, Id, PortName, Prefix};
use crate::socket::TableName;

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
    /// Print one of a running daemon's tables
    Show {
        #[arg(ignore_case = true)]
        table: TableName,
        /// Print an array of objects
        #[arg(long)]
        json: bool,
    },
    /// Change or query a running daemon's IPv6 routes
    #[command(subcommand)]
    Route(RouteCommand),
    /// Check a configuration file, and print it with its defaults filled in
    Check { file: PathBuf },
    /// Build a mesh of three nodes in network namespaces, and put it through its paces
    Demo {
        /// Leave the network running, to explore
        #[arg(long)]
        keep: bool,
    },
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
    /// A port that faces other Rbridges; may be repeated
    #[arg(long, value_name = "PORT")]
    pub core: Vec<PortName>,
    /// A port that faces terminals; may be repeated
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
    /// Only here to be refused with advice.
    #[arg(hide = true)]
    pub bare_ports: Vec<String>,
}
