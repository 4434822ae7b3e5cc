//! The upper bounds for the comparisons: forwarders that do no lookup.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use anyhow::Result;
use dataplane::pipeline::BATCH;
use dataplane::xsk::{MAX_SHARE, Umem, Xsk};
use nix::poll::{PollFd, PollFlags, poll};

use crate::programs::Attached;
use crate::rig::{Cpus, EAST, Rig, pin};

pub fn redirect(rig: &mut Rig) -> Result<()> {
    let program = rig.nodes[0].enter(|| Attached::new("bare_redirect", &rig.entry))?;
    program.state().egress.store(rig.nodes[0].ifindex(EAST)?.into(), Relaxed);
    rig.parts.push(Box::new(program));
    Ok(())
}

/// Ends the loop's thread when dropped.
struct Stop(Arc<AtomicBool>);

impl Drop for Stop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

/// Forwards with the same sockets, batches and sleep as a worker, but with no pipeline.
pub fn af_xdp(rig: &mut Rig) -> Result<()> {
    let node = &rig.nodes[0];
    let mut umem = Umem::new(4 * MAX_SHARE as usize)?;
    let area = umem.area();
    let ifindexes = [node.ifindex(&rig.entry)?, node.ifindex(EAST)?];
    let (mut program, mut from, mut to) = node.enter(|| {
        let open = |index: usize| Xsk::open(area, ifindexes[index], 0, index as u16, true);
        Ok((Attached::new("to_socket", &rig.entry)?, open(0)?, open(1)?))
    })?;
    program.set_socket(from.handle())?;
    let cpu = Cpus::find()?.subject;
    let stop = Arc::new(AtomicBool::new(false));
    rig.parts.push(Box::new((program, Stop(stop.clone()))));
    thread::spawn(move || -> Result<()> {
        pin(0, cpu)?;
        while !stop.load(Relaxed) {
            let mut moved = 0;
            while moved < BATCH
                && let Some((chunk, frame)) = from.receive(&mut umem)
            {
                to.send(&mut umem, MAX_SHARE, chunk, frame);
                moved += 1;
            }
            to.flush(&mut umem);
            from.refill(&mut umem, MAX_SHARE);
            if moved == 0 {
                let _ = poll(&mut [PollFd::new(from.handle().as_fd(), PollFlags::POLLIN)], 200u8);
            }
        }
        Ok(())
    });
    Ok(())
}
