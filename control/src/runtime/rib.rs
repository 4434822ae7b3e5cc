//! The one thread that writes the FIB.

use std::io;
use std::sync::Arc;
use std::time::Instant;

use fib::{Queue, Update, Writer};
use tracing::warn;

use super::{Handle, Next, Service};

const BATCH: usize = 1024;

pub struct RibService {
    writer: Writer,
    updates: Arc<Queue<Update>>,
}

impl RibService {
    pub fn spawn(writer: Writer, updates: Arc<Queue<Update>>) -> io::Result<Handle<Self>> {
        Handle::spawn("rib", |watcher| {
            watcher.watch(&*updates)?;
            Ok(Self { writer, updates })
        })
    }

    pub fn apply(&mut self, update: Update) {
        if let Err(error) = self.writer.apply(update) {
            warn!("cannot apply {update:?}: {error}");
        }
    }
}

impl Service for RibService {
    fn turn(&mut self, _now: Instant) -> Next {
        for _ in 0..BATCH {
            let Some(update) = self.updates.pop() else { break };
            self.apply(update);
        }
        if self.updates.may_sleep() { Next::Woken } else { Next::Now }
    }
}
