//! The XDP program and its loader.
//!
//! The program, in `xdp/`, forwards known unicast and hands all else to the
//! workers or the kernel. It is compiled by `build.rs` and embedded, so the
//! binary needs no compiler. Loading it creates the arrays that hold the FIB.

mod limits;
mod test_run;

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use anyhow::{Context, Result, bail};
use aya::maps::{Map, MapData, PerCpuArray, XskMap};
use aya::programs::xdp::XdpLink;
use aya::programs::{ProgramError, Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use fib::layout::{MAX_PORTS, TRIE_LINE_WORDS};
use fib::{Capacity, Counters, Memory, PortId, Table};

pub use limits::{MAX_QUEUES, MAX_XSK_FRAME};
pub use test_run::Action;

/// The name under which the kernel lists the program.
pub const PROGRAM_NAME: &str = "rbridge";

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/rbridge.o"));

type CounterSlots = [[u64; Counters::SLOTS]; MAX_PORTS];

/// Where in the kernel the program runs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// In the driver.
    Native,
    /// After the driver has built a socket buffer. Every device has it, and it is slower.
    Generic,
}

/// The program on one interface. Dropping this detaches it, and so does the process's death.
pub struct Attachment {
    _link: XdpLink,
}

/// The loaded program and its maps.
pub struct Program {
    ebpf: Ebpf,
    sockets: XskMap<MapData>,
    counters: PerCpuArray<MapData, CounterSlots>,
    capacity: Capacity,
}

impl Program {
    pub fn load(capacity: Capacity) -> Result<Self> {
        // The program reads no kernel structure, so it needs no BTF of the kernel's.
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .map_max_entries("rb_terminals", capacity.terminal_slots().try_into()?)
            .map_max_entries("rb_trie", (capacity.trie_words() / TRIE_LINE_WORDS).try_into()?)
            .load(OBJECT)
            .context("cannot create the forwarding tables")?;
        let mut take = |name: &str| ebpf.take_map(name).context("the XDP program lacks a map");
        let sockets = take("rb_sockets")?.try_into()?;
        let counters = take("rb_counters")?.try_into()?;
        let mut this = Self { ebpf, sockets, counters, capacity };
        if let Err(error) = this.xdp()?.load() {
            // The verifier's log is thousands of lines, and ends with the reason.
            let text = error.to_string();
            let end =
                text.trim_end().rmatch_indices('\n').nth(6).map_or(&*text, |(at, _)| &text[at..]);
            bail!("the kernel refused the XDP program; rbridge needs Linux 6.1 or later: {end}");
        }
        Ok(this)
    }

    /// Maps the arrays that the program reads, for a [`fib::Writer`] to fill.
    pub fn memory(&self) -> Result<Memory> {
        Ok(Memory {
            fixed: Table::of_map(self.array("rb_fixed")?, 1)?,
            terminals: Table::of_map(self.array("rb_terminals")?, self.capacity.terminal_slots())?,
            routing: Table::of_map(self.array("rb_routing")?, 1)?,
            trie: Table::of_map(self.array("rb_trie")?, self.capacity.trie_words())?,
            shared: true,
        })
    }

    /// Never replaces a program that is there already.
    pub fn attach(&mut self, ifindex: u32, mode: Mode) -> Result<Attachment> {
        let mode = match mode {
            Mode::Native => XdpMode::Driver,
            Mode::Generic => XdpMode::Skb,
        };
        let xdp = self.xdp()?;
        match xdp.attach_to_if_index(ifindex, mode) {
            Ok(id) => Ok(Attachment { _link: xdp.take_link(id)? }),
            Err(ProgramError::SyscallError(error)) => Err(error.io_error.into()),
            Err(error) => Err(error.into()),
        }
    }

    /// Gives a queue's frames to an AF_XDP socket, until the socket closes.
    pub fn set_socket(&mut self, port: PortId, queue: usize, socket: BorrowedFd<'_>) -> Result<()> {
        let index = port.index() * MAX_QUEUES + queue;
        Ok(self.sockets.set(index.try_into()?, socket.as_raw_fd(), 0)?)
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

    fn xdp(&mut self) -> Result<&mut Xdp> {
        Ok(self.ebpf.program_mut(PROGRAM_NAME).context("the XDP program is missing")?.try_into()?)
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
