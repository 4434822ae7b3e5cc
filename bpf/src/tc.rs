//! The tc programs of `xdp/tc.c`, for ports whose frames leave through the kernel's transmit queue.

use std::os::fd::{AsFd, BorrowedFd};

use anyhow::{Context, Result};
use aya::Ebpf;
use aya::programs::SchedClassifier;

use crate::Attachment;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/tc.o"));

/// Where on an interface a tc program runs. There is one program for each hook.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Hook {
    /// The program takes the frames that XDP has tagged, and sends them to their port's queue.
    Ingress,
    /// The program gives a flow hash to the tunnelled frames that the workers send.
    Egress,
}

impl Hook {
    /// The name under which the kernel lists the program.
    pub fn program_name(self) -> &'static str {
        match self {
            Self::Ingress => "rbridge_queue",
            Self::Egress => "rbridge_flow",
        }
    }
}

/// Both programs, loaded.
pub struct Programs(Ebpf);

impl Programs {
    pub fn load() -> Result<Self> {
        let mut ebpf = crate::loader().load(OBJECT)?;
        for (_, program) in ebpf.programs_mut() {
            <&mut SchedClassifier>::try_from(program)?
                .load()
                .context("the kernel refused the tc program")?;
        }
        Ok(Self(ebpf))
    }

    /// Attaches a hook's program with tcx, which Linux has from 6.6 on.
    pub fn attach(&self, hook: Hook, ifindex: u32) -> Result<Attachment> {
        Ok(Attachment::create_tcx(self.descriptor(hook)?, ifindex, hook)?)
    }

    /// The descriptor of a hook's program, to attach it as a filter of the `clsact` qdisc.
    pub fn descriptor(&self, hook: Hook) -> Result<BorrowedFd<'_>> {
        Ok(self.0.program(hook.program_name()).context("a tc program is missing")?.fd()?.as_fd())
    }
}
