//! Values that are one of a few words. A keyword that only one table uses is declared beside that
//! table.

use clap::ValueEnum;
use control::router;

/// Declares an enum that is written as one of some words, in any letter case.
macro_rules! keyword {
    ($(#[$doc:meta])* $name:ident { $($(#[$about:meta])* $variant:ident,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize, serde::Deserialize)]
        #[serde(try_from = "String", rename_all = "kebab-case")]
        pub enum $name { $($(#[$about])* $variant,)* }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(word: String) -> Result<Self, String> {
                $crate::config::parse_keyword(&word)
            }
        }
    };
}
pub(super) use keyword;

pub fn parse_keyword<T: ValueEnum>(word: &str) -> Result<T, String> {
    T::from_str(word.trim(), true).map_err(|_| {
        let known = T::value_variants().iter().filter_map(T::to_possible_value);
        let known: Vec<String> = known.map(|value| format!("\"{}\"", value.get_name())).collect();
        format!("\"{word}\" is not one of {}", known.join(", "))
    })
}

keyword! {
    Engine {
        /// The XDP program, with the workers for everything else
        Xdp,
        /// The workers alone
        AfXdp,
    }
}

impl From<Engine> for dataplane::Engine {
    fn from(engine: Engine) -> Self {
        match engine {
            Engine::Xdp => Self::Xdp,
            Engine::AfXdp => Self::AfXdp,
        }
    }
}

keyword! {
    #[derive(Default)]
    Role {
        Core,
        Access,
        #[default]
        Auto,
        Routed,
    }
}

impl From<Role> for fib::Role {
    fn from(role: Role) -> Self {
        match role {
            Role::Core => Self::Core,
            Role::Access => Self::Access,
            Role::Auto => Self::Auto,
            Role::Routed => Self::Routed,
        }
    }
}

keyword! {
    /// Which broadcasts and multicasts cross the core.
    Flood {
        Essential,
        All,
    }
}

keyword! {
    #[derive(Default)]
    RouteType {
        #[default]
        Unicast,
        Blackhole,
        Unreachable,
    }
}

control::with_protocols!(($($name:ident $module:ident $rest:tt,)*) => {
    keyword! {
        /// The source whose routes are redistributed.
        #[derive(PartialOrd, Ord)]
        RouteSource {
            Connected,
            Static,
            $($name,)*
        }
    }

    impl From<RouteSource> for router::Source {
        fn from(source: RouteSource) -> Self {
            match source {
                RouteSource::Connected => Self::Connected,
                RouteSource::Static => Self::Static,
                $(RouteSource::$name => Self::$name,)*
            }
        }
    }
});
