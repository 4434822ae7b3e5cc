//! The read-only HTTP listener.

use std::sync::Arc;

use anyhow::{Result, bail};

use crate::config::Http;
use crate::socket::Answer;

/// It stops listening when dropped.
pub struct Listener;

impl Listener {
    pub fn start(_: &Http, _: Arc<Answer>) -> Result<Self> {
        bail!("there is no HTTP listener")
    }
}
