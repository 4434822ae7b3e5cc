//! The lock-free queue between two threads.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, fence};

use crossbeam::queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};

/// A bounded queue with many producers and one consumer, which may sleep on it.
///
/// Before it sleeps, the consumer calls [`may_sleep`](Self::may_sleep) and then
/// polls the descriptor. Only the first push after that makes a system call.
pub struct Queue<T> {
    items: ArrayQueue<T>,
    sleeping: AtomicBool,
    wakeup: EventFd,
}

impl<T> Queue<T> {
    pub fn new(capacity: usize) -> io::Result<Self> {
        Ok(Self {
            items: ArrayQueue::new(capacity),
            sleeping: AtomicBool::new(false),
            wakeup: EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?,
        })
    }

    /// Gives the item back if the queue is full.
    pub fn push(&self, item: T) -> Result<(), T> {
        self.items.push(item)?;
        // This pairs with the fence in `may_sleep`: either the consumer sees the item, or the
        // producer sees the flag.
        fence(SeqCst);
        if self.sleeping.swap(false, SeqCst) {
            // This fails only if the counter is full, and then the consumer is woken already.
            let _ = self.wakeup.write(1);
        }
        Ok(())
    }

    /// Waits for room, and pushes. Only for control threads whose consumer never waits for them.
    pub fn push_waiting(&self, mut item: T) {
        while let Err(refused) = self.push(item) {
            item = refused;
            std::thread::sleep(std::time::Duration::from_micros(100));
        }
    }

    #[inline]
    pub fn pop(&self) -> Option<T> {
        self.items.pop()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// Whether less than a quarter of the queue is free.
    pub fn is_crowded(&self) -> bool {
        self.items.len() > self.items.capacity() / 4 * 3
    }

    /// Whether the queue is empty. If so, the next push makes the descriptor readable.
    pub fn may_sleep(&self) -> bool {
        self.sleeping.store(true, SeqCst);
        fence(SeqCst);
        self.items.is_empty()
    }

    /// Makes the descriptor unreadable again. An edge-triggered poller need not call this.
    pub fn acknowledge(&self) {
        let _ = self.wakeup.read();
    }
}

impl<T> AsFd for Queue<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.wakeup.as_fd()
    }
}
