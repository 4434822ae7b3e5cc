//! A command's output, its progress line, and Ctrl-C.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Result, ensure};
use serde::Serialize;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

/// Writes to standard output. A reader that has left, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    let written = io::stdout().write_all(text.as_bytes()).and_then(|()| io::stdout().flush());
    written.or_else(unless_reader_left)
}

pub fn unless_reader_left(error: io::Error) -> Result<()> {
    if error.kind() == ErrorKind::BrokenPipe { Ok(()) } else { Err(error.into()) }
}

/// Writes a line to standard error, after the program's name.
pub fn note(text: &str) {
    let _ = writeln!(io::stderr(), "rbridge: {text}");
}

/// Prints a report as JSON, or else prints its text.
pub fn print_report(
    json: bool,
    report: &impl Serialize,
    text: impl FnOnce() -> String,
) -> Result<()> {
    print(&if json { serde_json::to_string_pretty(report)? + "\n" } else { text() })
}

/// A progress line on standard error. On a terminal each line replaces the last, and dropping this clears the line.
pub struct Progress {
    terminal: bool,
    wanted: bool,
}

impl Progress {
    pub fn on_terminal() -> Self {
        let terminal = io::stderr().is_terminal();
        Self { terminal, wanted: terminal }
    }

    pub fn always() -> Self {
        Self { terminal: io::stderr().is_terminal(), wanted: true }
    }

    pub fn show(&self, text: &str) {
        if self.wanted {
            let _ = if self.terminal {
                write!(io::stderr(), "\r\x1b[K{text}")
            } else {
                writeln!(io::stderr(), "{text}")
            };
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal {
            self.show("");
        }
    }
}

/// Turns Ctrl-C into an error at the next check, so that a test network is removed on the way out.
pub struct Interruption(Arc<AtomicBool>);

impl Interruption {
    pub fn catch() -> Result<Self> {
        let flag = Arc::new(AtomicBool::new(false));
        for signal in [SIGINT, SIGTERM, SIGHUP] {
            signal_hook::flag::register(signal, flag.clone())?;
        }
        Ok(Self(flag))
    }

    pub fn check(&self) -> Result<()> {
        ensure!(!self.0.load(Ordering::Relaxed), "interrupted; the test network has been removed");
        Ok(())
    }
}
