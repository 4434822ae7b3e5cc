//! The `[ripng]` table, and a port's `ripng` table. `docs/ripng.md` describes each key.

use anyhow::Result;
use control::runtime::Protocol;
use control::runtime::ripng::RipngService;
use serde::{Deserialize, Serialize};

use super::{Config, Fault, Files};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Ripng {}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Interface {}

impl Config {
    pub(super) fn validate_ripng(&self) -> Result<(), Fault> {
        Ok(())
    }

    /// `None` if no port runs it.
    pub fn ripng_settings(
        &self,
        _: &mut Files,
    ) -> Result<Option<<RipngService as Protocol>::Config>> {
        Ok(self.ports.iter().any(|port| port.ripng.is_some()).then_some(()))
    }
}
