//! What the configuration of every routing protocol implements.

use std::path::PathBuf;

use anyhow::Result;
use control::Protocol;

use super::{Config, Fault, Files};

/// Gives a router ID that is derived from a MAC address.
pub type DeriveId<'a> = &'a mut dyn FnMut() -> u32;

/// Turns a routing protocol's tables into its settings. The protocol's module in this folder
/// defines two types for those tables: `Table` for the one at the top level, and `Interface` for
/// the one in a port.
pub trait Configure: Protocol {
    /// Checks the rules that span several values.
    fn validate(config: &Config) -> Result<(), Fault>;

    /// The names of the protocol's key files, which the caller makes absolute.
    fn key_files(_config: &mut Config) -> Vec<&mut PathBuf> {
        Vec::new()
    }

    fn settings(config: &Config, files: &mut Files, derive_id: DeriveId) -> Result<Self::Config>;
}

impl Config {
    /// Whether any port has the protocol.
    pub(super) fn runs<P: Protocol>(&self) -> bool {
        self.ports.iter().any(|port| port.runs(P::SOURCE))
    }

    /// The protocol's settings, or `None` if no port has it.
    pub fn protocol_settings<P: Configure>(
        &self,
        files: &mut Files,
        derive_id: DeriveId,
    ) -> Result<Option<P::Config>> {
        self.runs::<P>().then(|| P::settings(self, files, derive_id)).transpose()
    }
}

control::with_protocols!(($($name:ident $module:ident $rest:tt,)*) => {
    impl Config {
        pub(super) fn validate_protocols(&self) -> Result<(), Fault> {
            $(control::$module::$name::validate(self)?;)*
            Ok(())
        }

        pub(super) fn for_protocol_key_files(&mut self, edit: impl Fn(&mut PathBuf)) {
            $(control::$module::$name::key_files(self).into_iter().for_each(&edit);)*
        }

        pub(super) fn read_protocol_keys(&self, files: &mut Files) -> Vec<Result<()>> {
            vec![$(self.protocol_settings::<control::$module::$name>(files, &mut || 1).map(drop)),*]
        }
    }
});
