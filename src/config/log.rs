//! The `[log]` table.

use serde::{Deserialize, Serialize};

use super::values::{Level, LogFormat, LogSource as Source};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: Level,
    pub format: LogFormat,
    ports: Option<Level>,
    wmrp: Option<Level>,
    mld: Option<Level>,
    router: Option<Level>,
    ospf: Option<Level>,
    ripng: Option<Level>,
    loadng: Option<Level>,
}

impl Log {
    pub fn level_of(&self, source: Source) -> Level {
        let own = match source {
            Source::Daemon => None,
            Source::Ports => self.ports,
            Source::Wmrp => self.wmrp,
            Source::Mld => self.mld,
            Source::Router => self.router,
            Source::Ospf => self.ospf,
            Source::Ripng => self.ripng,
            Source::Loadng => self.loadng,
        };
        own.unwrap_or(self.level)
    }
}
