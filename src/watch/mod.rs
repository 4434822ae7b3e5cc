//! `rbridge trace`, `rbridge capture` and `rbridge monitor`.

mod frame;

use std::borrow::Cow;
use std::fs::OpenOptions;
use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, ensure};
use clap::{Args, value_parser};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use pcap_file::DataLink;
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{
    InterfaceDescriptionBlock, InterfaceDescriptionOption,
};
use serde_json::Value;

use crate::config::{Level, LogSource, PortName};
use crate::console::{Interruption, note, unless_reader_left};
use crate::socket::{Item, Subscription, Watch};
pub use frame::{Filter, Headers};

#[derive(Args)]
pub struct TraceFlags {
    #[command(flatten)]
    filter: Filter,
    /// How many frames
    #[arg(short, long, value_name = "N", default_value_t = 10, value_parser = value_parser!(u64).range(1..))]
    count: u64,
    /// Print an object on a line for each
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub struct CaptureFlags {
    port: PortName,
    /// The file to write [default: standard output]
    #[arg(short, long, visible_alias = "output", value_name = "FILE")]
    write: Option<PathBuf>,
    /// Stop after this many frames
    #[arg(short, long, value_name = "N", value_parser = value_parser!(u64).range(1..))]
    count: Option<u64>,
}

#[derive(Args)]
pub struct MonitorFlags {
    /// Only the events of these parts
    #[arg(ignore_case = true)]
    source: Vec<LogSource>,
    /// The least that is printed. Terminals, paths and routes are at "debug"
    #[arg(long, ignore_case = true, default_value = "debug")]
    level: Level,
    /// Print an object on a line for each
    #[arg(long)]
    json: bool,
}

pub fn trace(socket: &Path, flags: TraceFlags) -> Result<()> {
    let subscription = Subscription::open(socket, Watch::Trace(flags.filter))?;
    note("waiting for frames");
    follow(subscription, Some(flags.count), |item| print_event(item, flags.json, trace_text))
}

pub fn monitor(socket: &Path, flags: MonitorFlags) -> Result<()> {
    let subscription = Subscription::open(socket, Watch::Monitor(flags.level, flags.source))?;
    note("waiting for events");
    follow(subscription, None, |item| print_event(item, flags.json, crate::daemon::log_line))
}

pub fn capture(socket: &Path, flags: CaptureFlags) -> Result<()> {
    let file = flags.write.filter(|path| path != Path::new("-"));
    ensure!(
        file.is_some() || !io::stdout().is_terminal(),
        "pcapng is not for a terminal: give --write FILE, or pipe it into `tshark -r -`"
    );
    let subscription = Subscription::open(socket, Watch::Capture(flags.port.clone()))?;
    let mut out: Box<dyn Write> = match file {
        Some(path) => {
            let file =
                OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(&path);
            Box::new(file.with_context(|| format!("cannot write {}", path.display()))?)
        }
        None => Box::new(io::stdout()),
    };
    let mut pcapng = PcapNgWriter::new(Vec::new())?;
    let options = vec![
        InterfaceDescriptionOption::IfName(flags.port.to_string().into()),
        InterfaceDescriptionOption::IfTsResol(9),
    ];
    pcapng.write_pcapng_block(InterfaceDescriptionBlock {
        linktype: DataLink::ETHERNET,
        snaplen: 0,
        options,
    })?;
    // Only whole blocks are written, so that the file can be read at any moment.
    let mut flush =
        |blocks: &mut Vec<u8>| out.write_all(&std::mem::take(blocks)).and_then(|()| out.flush());
    flush(pcapng.get_mut()).or_else(unless_reader_left)?;
    note(&format!("capturing on {}", flags.port));
    follow(subscription, flags.count, |item| {
        let Item::Frame { at, is_leaving, len, bytes } = item else { return Ok(()) };
        let block = EnhancedPacketBlock {
            interface_id: 0,
            timestamp: at.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
            original_len: len as u32,
            data: Cow::Owned(bytes),
            options: vec![EnhancedPacketOption::Flags(if is_leaving { 2 } else { 1 })],
        };
        pcapng.write_pcapng_block(block).map_err(io::Error::other)?;
        flush(pcapng.get_mut())
    })
}

/// Passes items to `take` until there have been `count`, a signal arrives, or standard output is closed.
fn follow(
    mut subscription: Subscription,
    count: Option<u64>,
    mut take: impl FnMut(Item) -> io::Result<()>,
) -> Result<()> {
    let interruption = Interruption::catch()?;
    let mut left = count.unwrap_or(u64::MAX);
    while left > 0 && interruption.check().is_ok() {
        match subscription.receive()? {
            Item::Idle if has_reader_left() => break,
            Item::Idle => {}
            Item::Missed(missed) => note(&format!("{missed} came too fast, and were missed")),
            item => match take(item) {
                Ok(()) => left -= 1,
                Err(error) => return unless_reader_left(error),
            },
        }
    }
    Ok(())
}

fn has_reader_left() -> bool {
    let stdout = io::stdout();
    let mut watched = [PollFd::new(std::os::fd::AsFd::as_fd(&stdout), PollFlags::empty())];
    poll(&mut watched, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
}

fn print_event(item: Item, json: bool, text: fn(&Value) -> String) -> io::Result<()> {
    let Item::Event(event) = item else { return Ok(()) };
    writeln!(io::stdout(), "{}", if json { event.to_string() } else { text(&event) })
}

fn trace_text(event: &Value) -> String {
    let word = |field: &str| event[field].as_str().unwrap_or_default();
    let words = |field: &str, between: &str| {
        let all = event[field].as_array().into_iter().flatten().filter_map(Value::as_str);
        all.collect::<Vec<&str>>().join(between)
    };
    let out = Some(words("egress", ", "))
        .filter(|ports| !ports.is_empty())
        .map(|ports| format!(", out of {ports}"));
    format!(
        "{} {}, {} bytes: {}\n    {}: {}: {}{}",
        word("time"),
        word("port"),
        event["bytes"],
        word("frame"),
        word("engine"),
        words("stages", " > "),
        word("verdict"),
        out.unwrap_or_default()
    )
}
