//! The terminal table: a hash table in which entries never move.
//!
//! A key lies in a fixed window of slots after its hash, and a miss reads the
//! whole window. So a removal leaves no tombstone, and a reader cannot miss an
//! entry because the writer was busy with another. The table is at most a
//! quarter full, where a hit takes 1.2 probes and a window is in practice never full.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::layout::{TERMINAL_WINDOW, TerminalSlot};
use crate::{Fib, Location, PortId, TableFull, Terminal};

impl Fib {
    #[inline]
    pub fn locate(&self, terminal: Terminal) -> Option<Location> {
        self.find(terminal).map(|(_, location)| location)
    }

    /// If `terminal` is known to be on `port`, notes that it is active and returns true.
    #[inline]
    pub fn mark_seen(&self, terminal: Terminal, port: PortId) -> bool {
        match self.find(terminal) {
            Some((slot, location)) if location == Location::Local(port) => {
                // Reading first keeps the cache line shared between cores.
                if slot.seen.load(Relaxed) == 0 {
                    slot.seen.store(1, Relaxed);
                }
                true
            }
            _ => false,
        }
    }

    /// Whether either engine has seen `terminal` send since the last call.
    pub fn take_seen(&self, terminal: Terminal) -> bool {
        self.find(terminal).is_some_and(|(slot, _)| slot.seen.swap(0, Relaxed) != 0)
    }

    #[inline]
    fn find(&self, terminal: Terminal) -> Option<(&TerminalSlot, Location)> {
        let key = terminal.pack();
        let slot = self.window(key).iter().find(|slot| slot.key.load(Acquire) == key)?;
        let location = Location::unpack(slot.location.load(Acquire))?;
        (slot.key.load(Relaxed) == key).then_some((slot, location))
    }

    #[inline]
    fn window(&self, key: u64) -> &[TerminalSlot] {
        let first = (self.hash(key) >> self.fixed().terminal_shift.load(Relaxed)) as usize;
        &self.terminals()[first..][..TERMINAL_WINDOW]
    }

    /// Only the writer may call this.
    pub(crate) fn set_terminal(
        &self,
        terminal: Terminal,
        location: Option<Location>,
    ) -> Result<(), TableFull> {
        let key = terminal.pack();
        let slot_with = |key: u64| {
            self.window(terminal.pack()).iter().find(|slot| slot.key.load(Relaxed) == key)
        };
        match (slot_with(key), location) {
            (Some(slot), Some(location)) => slot.location.store(location.pack(), Release),
            (Some(slot), None) => slot.key.store(0, Release),
            (None, Some(location)) => {
                let slot = slot_with(0).ok_or(TableFull)?;
                slot.seen.store(0, Relaxed);
                slot.location.store(location.pack(), Release);
                slot.key.store(key, Release);
            }
            (None, None) => {}
        }
        Ok(())
    }
}
