//! The tracepoint programs of `xdp/refusals.c`, which count the redirects that were not carried out.

use std::fs;
use std::os::unix::fs::MetadataExt;

use anyhow::{Context, Result, anyhow, ensure};
use aya::Ebpf;
use aya::maps::{HashMap, MapData, PerCpuArray};
use aya::programs::RawTracePoint;
use aya::programs::raw_trace_point::RawTracePointLinkId;
use fib::PortId;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/refusals.o"));

/// A program's name, and its tracepoint.
type Probe = (&'static str, &'static str);
/// The probe that runs only when the kernel refuses a frame.
const KERNEL: Probe = ("rbridge_refused", "xdp_redirect_err");
/// The probe that runs for every batch that any program on the host redirects. It slows forwarding
/// by some percent.
const DRIVERS: Probe = ("rbridge_unsent", "xdp_devmap_xmit");

/// What became of the frames that were redirected to one port and were not sent.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Losses {
    /// The transmit ring was full.
    pub no_room: u64,
    /// The kernel or the driver gave an error.
    pub refused: u64,
    /// The error number of a refusal, or 0.
    pub error: i32,
}

/// The attached programs. Dropping this detaches them.
pub struct Refusals {
    programs: Ebpf,
    drivers_link: Option<RawTracePointLinkId>,
    namespace: u64,
    targets: HashMap<MapData, u64, u32>,
    losses: PerCpuArray<MapData, [u64; 3]>,
}

impl Refusals {
    /// Call this before [`Program::load`](crate::Program::load), which discards the kernel's BTF.
    pub fn attach() -> Result<Self> {
        ensure!(fs::exists("/sys/kernel/btf/vmlinux")?, "the kernel has no BTF");
        let mut ebpf = crate::loader().load(OBJECT)?;
        for (name, _) in [KERNEL, DRIVERS] {
            // Replace the error, which contains the verifier's whole log.
            let loaded = program(&mut ebpf, name)?.load();
            loaded.map_err(|_| anyhow!("the kernel refused the tracepoint program"))?;
        }
        attach(&mut ebpf, KERNEL)?;
        let mut take = |name: &str| ebpf.take_map(name).context("a tracepoint map is missing");
        let targets = take("rb_targets")?.try_into()?;
        let losses = take("rb_losses")?.try_into()?;
        let namespace = fs::metadata("/proc/thread-self/ns/net")?.ino();
        Ok(Self { programs: ebpf, drivers_link: None, namespace, targets, losses })
    }

    /// Starts or stops counting what the drivers do not send. The kernel's own refusals are always counted.
    pub fn watch_drivers(&mut self, on: bool) -> Result<()> {
        if let Some(link) = self.drivers_link.take_if(|_| !on) {
            program(&mut self.programs, DRIVERS.0)?.detach(link)?;
        } else if on && self.drivers_link.is_none() {
            self.drivers_link = Some(attach(&mut self.programs, DRIVERS)?);
        }
        Ok(())
    }

    /// Starts to count an interface's losses under a port.
    pub fn watch(&mut self, ifindex: u32, port: PortId) -> Result<()> {
        Ok(self.targets.insert(self.key(ifindex), port.index() as u32, 0)?)
    }

    pub fn forget(&mut self, ifindex: u32) {
        // This fails only if the interface was not watched.
        let _ = self.targets.remove(&self.key(ifindex));
    }

    /// The totals since the programs were attached.
    pub fn losses(&self, port: PortId) -> Result<Losses> {
        let by_cpu = self.losses.get(&(port.index() as u32), 0)?;
        Ok(by_cpu.iter().fold(Losses::default(), |sum, &[no_room, refused, error]| Losses {
            no_room: sum.no_room + no_room,
            refused: sum.refused + refused,
            error: if error == 0 { sum.error } else { error as i32 },
        }))
    }

    fn key(&self, ifindex: u32) -> u64 {
        self.namespace << 32 | u64::from(ifindex)
    }
}

fn program<'a>(ebpf: &'a mut Ebpf, name: &str) -> Result<&'a mut RawTracePoint> {
    Ok(ebpf.program_mut(name).context("a tracepoint program is missing")?.try_into()?)
}

fn attach(ebpf: &mut Ebpf, (name, tracepoint): Probe) -> Result<RawTracePointLinkId> {
    program(ebpf, name)?
        .attach(tracepoint)
        .with_context(|| format!("cannot attach to {tracepoint}"))
}
