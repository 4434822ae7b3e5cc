//! The `[mesh]` table.

use std::path::PathBuf;

use anyhow::Result;
use control::wmrp;
use serde::{Deserialize, Serialize};
use toml::Spanned;

use super::port::Mld;
use super::{Config, Fault, Files, Flood, Number, PortName, Time};

pub type FloodRate = Number<1, 10_000_000>;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Mesh {
    pub key_file: Option<PathBuf>,
    pub interface: Option<Spanned<PortName>>,
    pub ageing: Time<2, 86_400>,
    pub max_terminals: Number<1, 1_000_000>,
    pub flood: Flood,
    pub flood_rate: FloodRate,
    pub clamp_mss: bool,
    pub fixed_periods: bool,
    pub(super) trusted: Option<bool>,
    pub(super) mld: Option<Mld>,
}

impl Default for Mesh {
    fn default() -> Self {
        Self {
            key_file: None,
            interface: None,
            ageing: Time(wmrp::Config::DEFAULT_AGEING),
            max_terminals: Number(wmrp::Config::DEFAULT_MAX_TERMINALS as u32),
            flood: Flood::Essential,
            flood_rate: Number(200),
            clamp_mss: true,
            fixed_periods: false,
            trusted: None,
            mld: None,
        }
    }
}

impl Config {
    /// The names of the mesh interface and of its far end. The list is empty if there is no such interface.
    pub fn mesh_ends(&self) -> Vec<PortName> {
        let names = self.mesh.interface.iter().map(Spanned::get_ref);
        names.flat_map(|name| [name.clone(), name.far_end()]).collect()
    }

    pub(super) fn validate_mesh(&self) -> Result<(), Fault> {
        let mld = self.mesh.mld.as_ref().map(Mld::for_access_port);
        mld.transpose().map_err(|cause| Fault::in_table("mesh", cause))?;
        if let Some(name) = self.mesh.interface.as_ref().filter(|name| name.get_ref().is_glob()) {
            return Err(Fault::at(name, "mesh.interface cannot be a glob".into()));
        }
        Ok(())
    }

    pub fn mesh_keys(&self, files: &mut Files) -> Result<wmrp::Keys> {
        let secrets = self.mesh.key_file.as_deref().map(|path| files.keys(path, wmrp::Keys::MAX));
        Ok(wmrp::Keys::new(secrets.transpose()?.iter().flatten().map(Vec::as_slice)))
    }
}
