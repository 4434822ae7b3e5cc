//! The `[control]`, `[restart]` and `[dataplane]` tables.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Engine, Time};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Control {
    pub group: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Restart {
    pub grace: Time<0, 600>,
}

impl Default for Restart {
    fn default() -> Self {
        Self { grace: Time(Duration::from_secs(10)) }
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Dataplane {
    pub engine: Engine,
    pub cpus: Vec<usize>,
    /// With `None`, only the `af-xdp` engine uses zero-copy.
    pub zero_copy: Option<bool>,
    pub busy_poll: Time<0, 86_400>,
}

impl Default for Dataplane {
    fn default() -> Self {
        Self {
            engine: Engine::Xdp,
            cpus: Vec::new(),
            zero_copy: None,
            busy_poll: Time(Duration::ZERO),
        }
    }
}
