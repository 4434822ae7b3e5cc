//! Running the program on a frame in memory, with `BPF_PROG_TEST_RUN`.

use anyhow::{Result, bail};
use aya::programs::{TestRun, TestRunOptions};

use crate::{Program, Variant};

/// What the program told the kernel to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    Drop,
    Pass,
    Tx,
    Redirect,
}

impl Program {
    /// Runs the program as if `frame` had come in on the loopback interface, whose
    /// index is 1. Nothing is sent. Returns the frame as the program left it.
    pub fn test_run(&mut self, frame: &[u8]) -> Result<(Action, Vec<u8>)> {
        let mut out = vec![0; frame.len() + 256];
        let options =
            TestRunOptions { data_in: Some(frame), data_out: Some(&mut out), ..Default::default() };
        let result = self.xdp(Variant::Plain)?.test_run(options)?;
        out.truncate(result.data_size_out as usize);
        let action = match result.return_value {
            1 => Action::Drop,
            2 => Action::Pass,
            3 => Action::Tx,
            4 => Action::Redirect,
            other => bail!("the XDP program returned {other}"),
        };
        Ok((action, out))
    }
}
