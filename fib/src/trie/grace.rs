//! Knowing when no reader can still be inside a retired node.
//!
//! A thread's epoch is odd while it reads. XDP programs run inside the kernel's
//! RCU read sections, and a global `membarrier` waits for those. So after
//! [`Readers::synchronize`], every lookup that began before it has ended.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicU64, fence};
use std::sync::{Arc, Mutex, PoisonError, Weak};
use std::time::Duration;

use crossbeam::utils::CachePadded;

use crate::cpu;

#[derive(Default)]
pub(super) struct Epoch(CachePadded<AtomicU64>);

impl Epoch {
    /// Runs `read` inside a read section. Only the thread that owns this epoch may call this.
    #[inline(always)]
    pub fn protect<T>(&self, read: impl FnOnce() -> T) -> T {
        let even = self.0.load(Relaxed);
        self.0.store(even + 1, Relaxed);
        // This pairs with the fence in `synchronize`: either the writer sees the odd epoch, or
        // `read` sees the unlinking.
        fence(SeqCst);
        let result = read();
        self.0.store(even + 2, Release);
        result
    }
}

pub(crate) struct Readers {
    /// The readers' epochs. The lock is taken to add or list readers, and never for a lookup.
    threads: Mutex<Vec<Weak<Epoch>>>,
    xdp: bool,
}

impl Readers {
    pub fn new(xdp: bool) -> Self {
        Self { threads: Mutex::default(), xdp }
    }

    pub(super) fn register(&self) -> Arc<Epoch> {
        let epoch = Arc::default();
        let mut threads = self.threads.lock().unwrap_or_else(PoisonError::into_inner);
        threads.retain(|thread| thread.strong_count() > 0);
        threads.push(Arc::downgrade(&epoch));
        epoch
    }

    /// Waits until every lookup that has begun has ended. This takes some milliseconds.
    pub(super) fn synchronize(&self) {
        fence(SeqCst);
        let threads = self.threads.lock().unwrap_or_else(PoisonError::into_inner).clone();
        for epoch in threads.iter().filter_map(Weak::upgrade) {
            let seen = epoch.0.load(Acquire);
            while seen % 2 == 1 && epoch.0.load(Acquire) == seen {
                std::thread::sleep(Duration::from_micros(50));
            }
        }
        // A kernel with `nohz_full` refuses the barrier. One run of the program takes microseconds.
        if self.xdp && !cpu::wait_for_rcu() {
            std::thread::sleep(Duration::from_millis(250));
        }
    }
}
