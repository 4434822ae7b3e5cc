//! The `[loadng]` table, and a port's `loadng` table. `docs/loadng.md` describes each key.

use anyhow::Result;
use control::runtime::Protocol;
use control::runtime::loadng::LoadngService;
use serde::{Deserialize, Serialize};

use super::{Config, Fault, Files};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Loadng {}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Interface {}

impl Config {
    pub(super) fn validate_loadng(&self) -> Result<(), Fault> {
        Ok(())
    }

    /// `None` if no port runs it.
    pub fn loadng_settings(
        &self,
        _: &mut Files,
    ) -> Result<Option<<LoadngService as Protocol>::Config>> {
        Ok(self.ports.iter().any(|port| port.loadng.is_some()).then_some(()))
    }
}
