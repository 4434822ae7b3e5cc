//! The `[log]` table.

use serde::{Deserialize, Serialize};

use super::keywords::keyword;

keyword! {
    #[derive(Default, PartialOrd, Ord)]
    Level {
        Error,
        Warn,
        #[default]
        Info,
        Debug,
    }
}

keyword! {
    #[derive(Default)]
    LogFormat {
        #[default]
        Text,
        Json,
    }
}

control::with_protocols!(($($name:ident $module:ident $rest:tt,)*) => {
    keyword! {
        /// The part of the daemon that a message comes from.
        LogSource {
            Daemon,
            Ports,
            Wmrp,
            Mld,
            Router,
            $($name,)*
        }
    }

    impl LogSource {
        /// The routing protocol whose module has this name.
        pub fn of_protocol(module: &str) -> Option<Self> {
            match module {
                $(stringify!($module) => Some(Self::$name),)*
                _ => None,
            }
        }
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    pub struct Log {
        pub level: Level,
        pub format: LogFormat,
        ports: Option<Level>,
        wmrp: Option<Level>,
        mld: Option<Level>,
        router: Option<Level>,
        $($module: Option<Level>,)*
    }

    impl Log {
        pub fn level_of(&self, source: LogSource) -> Level {
            let own = match source {
                LogSource::Daemon => None,
                LogSource::Ports => self.ports,
                LogSource::Wmrp => self.wmrp,
                LogSource::Mld => self.mld,
                LogSource::Router => self.router,
                $(LogSource::$name => self.$module,)*
            };
            own.unwrap_or(self.level)
        }
    }
});
