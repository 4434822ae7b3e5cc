//! LOADng on real ports.

use std::io;
use std::time::Instant;

use fib::PortId;

use super::rib::RibService;
use super::{Handle, Next, Protocol, Service};
use crate::router::Link;

pub struct LoadngService;

impl Protocol for LoadngService {
    type Config = ();
    const NAME: &str = "LOADng";

    fn spawn((): Self::Config, _: &Handle<RibService>) -> io::Result<Handle<Self>> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn reconfigure(&mut self, config: Self::Config) -> Option<Self::Config> {
        Some(config)
    }

    fn set_link(&mut self, _: PortId, _: Option<(u32, Link)>) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn withdraw(_: &Handle<Self>) {}
}

impl Service for LoadngService {
    fn turn(&mut self, _: Instant) -> Next {
        Next::Woken
    }
}
