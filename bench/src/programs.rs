//! Loading the programs of `xdp/bench.c`.

use std::os::fd::AsFd;
use std::sync::atomic::AtomicU64;

use anyhow::{Context, Result, bail};
use aya::maps::{Map, XskMap};
use aya::programs::{Xdp, XdpMode};
use aya::{Ebpf, EbpfLoader};
use fib::Table;
use zerocopy::FromBytes;

pub const HEAD_WORDS: usize = 5;
pub const DESTINATIONS: usize = 65_536;
pub const LATENCY_BUCKETS: usize = 16_384;
pub const LATENCY_STEP_US: f64 = 0.1;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/bench.o"));

#[derive(FromBytes)]
#[repr(C)]
pub struct State {
    /// The interface to redirect to.
    pub egress: AtomicU64,
    /// The EtherType of test frames. Other frames, and IPv6 with a real protocol in it, go to the kernel.
    pub marker: AtomicU64,
    /// How a frame starts on its way out and back, in the bits of `mask`.
    pub send: [AtomicU64; HEAD_WORDS],
    pub expect: [AtomicU64; HEAD_WORDS],
    pub mask: [AtomicU64; HEAD_WORDS],
    /// The last two bytes of both Ethernet addresses are copies of the IPv6 destination's last four.
    pub many_terminals: AtomicU64,
    /// The tester sends each frame round again, and does not drop it.
    pub looping: AtomicU64,
    /// One frame is in the loop, and its round trips are timed.
    pub timing: AtomicU64,
    pub sent_at: AtomicU64,
    pub right: AtomicU64,
    pub wrong: AtomicU64,
    pub bytes: AtomicU64,
    pub absorbed: AtomicU64,
    pub latency: [AtomicU64; LATENCY_BUCKETS],
    pub destinations: [[AtomicU64; 2]; DESTINATIONS],
}

/// One of the programs, attached to an interface until this is dropped.
pub struct Attached {
    ebpf: Ebpf,
    state: Table<State>,
}

impl Attached {
    /// The interface is in the calling thread's namespace.
    pub fn new(program: &str, interface: &str) -> Result<Self> {
        Self::in_mode(program, interface, XdpMode::Default)
    }

    pub fn in_mode(program: &str, interface: &str, mode: XdpMode) -> Result<Self> {
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .load(OBJECT)
            .context("cannot load the benchmark's XDP programs")?;
        let state = match ebpf.map("bench_state") {
            Some(Map::Array(map)) if map.info()?.value_size() as usize == size_of::<State>() => {
                Table::of_map(map.fd().as_fd(), 1)?
            }
            _ => bail!("the benchmark's XDP programs lay their state out differently"),
        };
        let xdp: &mut Xdp = ebpf.program_mut(program).context("no such program")?.try_into()?;
        xdp.load()?;
        xdp.attach(interface, mode).with_context(|| format!("cannot attach XDP to {interface}"))?;
        Ok(Self { ebpf, state })
    }

    pub fn state(&self) -> &State {
        &self.state[0]
    }

    pub fn set_socket(&mut self, socket: impl AsFd) -> Result<()> {
        let mut map: XskMap<_> =
            self.ebpf.map_mut("bench_socket").context("no socket map")?.try_into()?;
        Ok(map.set(0, socket.as_fd(), 0)?)
    }
}
