//! The kinds of value in a configuration. Each is checked as it is parsed, so that an error has a
//! line and a column.

use std::fmt;
use std::net::Ipv6Addr;
use std::str::FromStr;
use std::time::Duration;

use control::router;
use ipnet::Ipv6Net;
use serde::{Deserialize, Serialize};
use wire::NodeId;

/// A node ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i64", into = "i64")]
pub struct Id(pub NodeId);

impl Id {
    fn rule() -> String {
        format!("a node ID is a number from 1 to {}", NodeId::MAX)
    }
}

impl TryFrom<i64> for Id {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        number.try_into().ok().and_then(NodeId::new).map(Self).ok_or_else(Self::rule)
    }
}

impl From<Id> for i64 {
    fn from(id: Id) -> Self {
        id.0.get().into()
    }
}

impl FromStr for Id {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.parse::<i64>().map_err(|_| Self::rule())?.try_into()
    }
}

/// The name of an interface, which need not exist yet, or a glob.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct PortName(String);

impl PortName {
    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_glob(&self) -> bool {
        self.0.contains(['*', '?', '['])
    }

    pub fn matches(&self, name: &Self) -> bool {
        glob::Pattern::new(&self.0).is_ok_and(|pattern| pattern.matches(&name.0))
    }

    /// The name of the other end of the mesh interface with this name.
    pub fn far_end(&self) -> Self {
        Self(format!("{}-rb", &self.0[..self.0.floor_char_boundary(12)]))
    }
}

impl TryFrom<String> for PortName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let forbidden = |c: char| c.is_whitespace() || c.is_control() || "/:,\u{fffd}".contains(c);
        let this = Self(name.clone());
        if this.is_glob() {
            glob::Pattern::new(&name)
                .map(|_| this)
                .map_err(|error| format!("{name:?} is no glob: {}", error.msg))
        } else if (1..=15).contains(&name.len()) && !name.contains(forbidden) {
            Ok(this)
        } else {
            Err(format!(
                "{name:?} is no interface name: one has 1 to 15 characters, and no space, comma, / or :"
            ))
        }
    }
}

impl FromStr for PortName {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        name.to_owned().try_into()
    }
}

impl fmt::Display for PortName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// A whole number from `MIN` to `MAX`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "i64")]
pub struct Number<const MIN: u32, const MAX: u32>(pub u32);

impl<const MIN: u32, const MAX: u32> TryFrom<i64> for Number<MIN, MAX> {
    type Error = String;

    fn try_from(number: i64) -> Result<Self, String> {
        let valid = u32::try_from(number).ok().filter(|number| (MIN..=MAX).contains(number));
        valid.map(Self).ok_or_else(|| format!("{number} is not from {MIN} to {MAX}"))
    }
}

/// A duration from `MIN` to `MAX` seconds: a number of seconds, or a string such as `"250ms"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "toml::Value", into = "toml::Value")]
pub struct Time<const MIN: u32, const MAX: u32>(pub Duration);

impl<const MIN: u32, const MAX: u32> TryFrom<toml::Value> for Time<MIN, MAX> {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let seconds = match &value {
            toml::Value::Integer(seconds) => Some(*seconds as f64),
            toml::Value::Float(seconds) => Some(*seconds),
            toml::Value::String(text) => parse_seconds(text),
            _ => None,
        };
        match seconds {
            None => Err(format!(
                "{value} is no duration: write a number of seconds, or one with ms, s, m or h"
            )),
            Some(seconds) if (f64::from(MIN)..=f64::from(MAX)).contains(&seconds) => {
                Ok(Self(Duration::from_millis((seconds * 1000.0).round() as u64)))
            }
            Some(_) => Err(format!("{value} is not from {MIN} to {MAX} seconds")),
        }
    }
}

impl<const MIN: u32, const MAX: u32> FromStr for Time<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::try_from(toml::Value::from(text))
    }
}

impl<const MIN: u32, const MAX: u32> From<Time<MIN, MAX>> for toml::Value {
    fn from(Time(duration): Time<MIN, MAX>) -> Self {
        match duration.subsec_millis() {
            0 => Self::Integer(duration.as_secs() as i64),
            _ => Self::String(format!("{}ms", duration.as_millis())),
        }
    }
}

fn parse_seconds(text: &str) -> Option<f64> {
    let text = text.trim().to_lowercase();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    let scale = match unit {
        "ms" => 0.001,
        "" | "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        _ => return None,
    };
    Some(number.trim().parse::<f64>().ok()? * scale)
}

/// Declares a wrapper that is written as a string, and is read by `$parse`.
macro_rules! textual {
    ($(#[$doc:meta])* $name:ident($inner:ty), $parse:expr) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
        #[serde(try_from = "String", into = "String")]
        pub struct $name(pub $inner);

        impl FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                $parse(text.trim()).map(Self)
            }
        }

        impl TryFrom<String> for $name {
            type Error = String;

            fn try_from(text: String) -> Result<Self, String> {
                text.parse()
            }
        }

        impl From<$name> for String {
            fn from(value: $name) -> Self {
                value.0.to_string()
            }
        }
    };
}

textual!(Address(Ipv6Addr), |text: &str| text
    .parse()
    .map_err(|_| format!("{text:?} is no IPv6 address")));
textual!(Station(wire::Mac), |text: &str| text
    .parse()
    .map_err(|_| format!("{text:?} is no MAC address")));
textual!(Rule(router::Rule), str::parse);
textual! {
    /// Host bits are cleared. A bare address is a /128, and `default` is ::/0.
    Prefix(Ipv6Net), parse_prefix
}

impl Rule {
    pub fn filter(rules: &[Self]) -> router::Filter {
        router::Filter(rules.iter().map(|rule| rule.0).collect())
    }
}

fn parse_prefix(text: &str) -> Result<Ipv6Net, String> {
    let (address, len) = if text.eq_ignore_ascii_case("default") {
        ("::", "0")
    } else {
        text.split_once('/').unwrap_or((text, "128"))
    };
    let parse = || Ipv6Net::new(address.parse().ok()?, len.parse().ok()?).ok();
    let prefix = parse().map(|prefix| prefix.trunc());
    prefix.ok_or_else(|| format!("{text:?} is no IPv6 prefix, such as 2001:db8::/32"))
}
