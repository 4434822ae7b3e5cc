//! The `[http]` table.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use serde::{Deserialize, Serialize};

/// WMRP's EtherType, in decimal.
const DEFAULT_PORT: u16 = 4660;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    pub listen: Listen,
}

impl Default for Http {
    fn default() -> Self {
        Self { listen: Listen((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into()) }
    }
}

/// An address and a TCP port. Whichever is left out has its default.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "toml::Value")]
pub struct Listen(pub SocketAddr);

impl TryFrom<toml::Value> for Listen {
    type Error = String;

    fn try_from(value: toml::Value) -> Result<Self, String> {
        let text = value.as_str().map_or_else(|| value.to_string(), |it| it.trim().to_lowercase());
        let text = text.replace("localhost", "127.0.0.1");
        let address = || text.trim_matches(['[', ']']).parse::<IpAddr>().ok();
        let whole = text.parse::<SocketAddr>().ok();
        whole
            .or_else(|| Some((address()?, DEFAULT_PORT).into()))
            .or_else(|| Some((Ipv4Addr::LOCALHOST, text.parse().ok()?).into()))
            .filter(|it| it.port() != 0)
            .map(Self)
            .ok_or_else(|| {
                format!(
                    "{value} is no address to listen on: write one such as \"127.0.0.1:{DEFAULT_PORT}\", \
                     or \"[::]:{DEFAULT_PORT}\" for all of them"
                )
            })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listen_takes_an_address_a_port_or_both() {
        let parse = |value: &str| toml::from_str::<Http>(&format!("listen = {value}"));
        for (value, expected) in [
            ("'10.0.0.1:80'", "10.0.0.1:80"),
            ("' [FD00::1]:80 '", "[fd00::1]:80"),
            ("'::'", "[::]:4660"),
            ("'[::1]'", "[::1]:4660"),
            ("'LocalHost:80'", "127.0.0.1:80"),
            ("80", "127.0.0.1:80"),
        ] {
            let http = parse(value).unwrap();
            assert_eq!(http.listen.0.to_string(), expected);
            assert_eq!(toml::from_str::<Http>(&toml::to_string(&http).unwrap()).unwrap(), http);
        }
        for value in ["':80'", "'box:80'", "0", "65536", "true"] {
            assert!(parse(value).unwrap_err().message().contains("no address to listen on"));
        }
    }
}
