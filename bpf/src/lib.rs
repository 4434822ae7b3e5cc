//! The XDP program and its loader.
//!
//! The program, in `xdp/`, forwards known unicast and hands all else to the
//! workers or the kernel. It is compiled by `build.rs` and embedded, so the
//! binary needs no compiler. Loading it creates the arrays that hold the FIB.
//! The small programs of [`tc`] put the frames that it has finished into the kernel's transmit queues.
//! The programs of [`Refusals`] count the redirects that the kernel did not carry out.

mod limits;
mod link;
mod refusals;
mod report;
pub mod tc;
mod test_run;
mod trie_overflow;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, bail};
use aya::maps::{CpuMap, Map, MapData, PerCpuArray, RingBuf, XskMap};
use aya::programs::Xdp;
use aya::{Ebpf, EbpfLoader};
use fib::layout::{MAX_PORTS, TRIE_LINE_WORDS};
use fib::{Capacity, Counters, Memory, PortId, Table};

pub use limits::{MAX_QUEUES, MAX_XSK_FRAME};
pub use link::{Attachment, Mode};
pub use refusals::{Losses, Refusals};
pub use report::Report;
pub use test_run::Action;
use trie_overflow::TrieOverflow;

/// The start of the name under which the kernel lists the program.
pub const PROGRAM_NAME: &str = "rbridge";

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/rbridge.o"));

const CPU_QUEUE_LEN: u32 = 4096;

pub type Reports = RingBuf<MapData>;
type CounterSlots = [[u64; Counters::SLOTS]; MAX_PORTS];

/// The two forms of the program. Both forward alike, by the same tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Variant {
    Plain,
    /// This variant also reports the frames of the ports that the FIB marks as watched.
    Watching,
}

impl Variant {
    fn name(self) -> &'static str {
        match self {
            Self::Plain => PROGRAM_NAME,
            Self::Watching => "rbridge_watch",
        }
    }
}

/// The one loader of this process. Each new loader would parse the kernel's BTF, which takes over
/// 20 MB that the allocator may keep. Only [`Refusals`] needs the BTF, so [`Program`] discards it.
fn loader() -> MutexGuard<'static, EbpfLoader<'static>> {
    static LOADER: LazyLock<Mutex<EbpfLoader<'static>>> = LazyLock::new(Mutex::default);
    LOADER.lock().unwrap_or_else(PoisonError::into_inner)
}

/// The loaded program and its maps.
pub struct Program {
    ebpf: Ebpf,
    sockets: XskMap<MapData>,
    counters: PerCpuArray<MapData, CounterSlots>,
    cpus: CpuMap<MapData>,
    has_cpu_queues: bool,
    reports: Option<Map>,
    trie_overflow: Arc<TrieOverflow>,
    capacity: Capacity,
}

impl Program {
    pub fn load(capacity: Capacity) -> Result<Self> {
        let mut ebpf = loader()
            .btf(None)
            .map_max_entries("rb_terminals", capacity.terminal_slots().try_into()?)
            .map_max_entries("rb_trie", (capacity.first_trie_words() / TRIE_LINE_WORDS).try_into()?)
            .map_max_entries("rb_cpus", aya::util::nr_cpus().map_err(|it| it.1)?.try_into()?)
            .load(OBJECT)
            .context("cannot create the forwarding tables")?;
        let mut take = |name: &str| ebpf.take_map(name).context("the XDP program lacks a map");
        let sockets = take("rb_sockets")?.try_into()?;
        let counters = take("rb_counters")?.try_into()?;
        let cpus = take("rb_cpus")?.try_into()?;
        let reports = Some(take("rb_reports")?);
        let trie_overflow = Arc::new(TrieOverflow::new(take("rb_overflow")?)?);
        let mut this = Self {
            ebpf,
            sockets,
            counters,
            cpus,
            has_cpu_queues: false,
            reports,
            trie_overflow,
            capacity,
        };
        this.prepare(Variant::Plain)?;
        Ok(this)
    }

    /// Has the kernel verify a variant, unless it has already.
    pub fn prepare(&mut self, variant: Variant) -> Result<()> {
        let xdp = self.xdp(variant)?;
        if xdp.fd().is_err()
            && let Err(error) = xdp.load()
        {
            // The verifier's log is thousands of lines, and ends with the reason and statistics.
            let text = error.to_string();
            let lines: Vec<&str> = text.lines().filter(|it| !it.starts_with("subprog ")).collect();
            let end = lines[lines.len().saturating_sub(7)..].join("\n");
            bail!("the kernel refused the XDP program; rbridge needs Linux 6.1 or later:\n{end}");
        }
        Ok(())
    }

    /// Maps the arrays that the program reads, for a [`fib::Writer`] to fill.
    pub fn memory(&self) -> Result<Memory> {
        let trie = Table::anonymous(self.capacity.trie_words())?;
        let trie_overflow = self.trie_overflow.clone();
        trie.back(0..self.capacity.first_trie_words(), self.array("rb_trie")?)?;
        Ok(Memory {
            fixed: Table::of_map(self.array("rb_fixed")?, 1)?,
            terminals: Table::of_map(self.array("rb_terminals")?, self.capacity.terminal_slots())?,
            path_mtus: Table::of_map(self.array("rb_path_mtus")?, 1)?,
            trunks: Table::of_map(self.array("rb_trunks")?, 1)?,
            routing: Table::of_map(self.array("rb_routing")?, 1)?,
            trie,
            back_trie: Some(Box::new(move |trie| trie_overflow.open(trie).is_ok())),
        })
    }

    /// The arrays that [`fib::OldTables`] reads.
    pub fn handover_maps(&self) -> Result<[BorrowedFd<'_>; 2]> {
        Ok([self.array("rb_fixed")?, self.array("rb_terminals")?])
    }

    /// Attaches the program. Fails if the interface already has one.
    pub fn attach(&mut self, variant: Variant, ifindex: u32, mode: Mode) -> Result<Attachment> {
        Ok(Attachment::create(self.xdp(variant)?.fd()?.as_fd(), ifindex, mode)?)
    }

    /// Replaces the program of an attachment, with no frame lost.
    pub fn replace(&mut self, variant: Variant, attachment: &Attachment) -> Result<()> {
        Ok(attachment.replace(self.xdp(variant)?.fd()?.as_fd())?)
    }

    /// The ring buffer in which the watching variant puts each [`Report`]. It can be taken once.
    pub fn take_reports(&mut self) -> Result<Reports> {
        Ok(self.reports.take().context("the reports have been taken")?.try_into()?)
    }

    /// Gives a queue's frames to an AF_XDP socket, until the socket closes.
    pub fn set_socket(&mut self, port: PortId, queue: usize, socket: BorrowedFd<'_>) -> Result<()> {
        let index = port.index() * MAX_QUEUES + queue;
        Ok(self.sockets.set(index.try_into()?, socket.as_raw_fd(), 0)?)
    }

    /// Starts the kernel threads that give a frame a new socket buffer, one for each CPU. A frame
    /// whose checksum the program has finished needs that on its way to a transmit queue.
    pub fn start_cpu_queues(&mut self) -> Result<()> {
        if !self.has_cpu_queues {
            for cpu in aya::util::online_cpus().map_err(|it| it.1)? {
                self.cpus.set(cpu, CPU_QUEUE_LEN, None, 0)?;
            }
            self.has_cpu_queues = true;
        }
        Ok(())
    }

    /// The program's counters, by port, summed over the CPUs.
    pub fn counters(&self) -> Result<Vec<Counters>> {
        let mut sums = vec![Counters::ZERO; MAX_PORTS];
        for cpu in self.counters.get(&0, 0)?.iter() {
            for (sum, slots) in sums.iter_mut().zip(cpu) {
                sum.add(*slots);
            }
        }
        Ok(sums)
    }

    fn xdp(&mut self, variant: Variant) -> Result<&mut Xdp> {
        Ok(self
            .ebpf
            .program_mut(variant.name())
            .context("the XDP program is missing")?
            .try_into()?)
    }

    fn array(&self, name: &str) -> Result<BorrowedFd<'_>> {
        match self.ebpf.map(name) {
            Some(Map::Array(map)) => Ok(map.fd().as_fd()),
            _ => bail!("the XDP program lacks the array {name}"),
        }
    }
}

/// The name of any loaded BPF program, if this process may see it.
pub fn program_name(id: u32) -> Option<String> {
    let info = aya::programs::loaded_programs().flatten().find(|info| info.id() == id)?;
    info.name_as_str().map(str::to_owned)
}
