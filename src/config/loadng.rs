//! The `[loadng]` table, and a port's `loadng` table. `docs/loadng.md` describes each key.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use control::loadng::{self, Keys, Loadng, Settings};
use serde::{Deserialize, Serialize};
use wire::loadng::{Metric, Types};

use super::keywords::keyword;
use super::values::{Number, Prefix, Time};
use super::{Config, Configure, DeriveId, Fault, Files, is_default};

keyword! {
    MetricType {
        HopCount,
        Additive,
        WeakLinks,
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "struct Loadng")]
pub struct Table {
    prefixes: Vec<Prefix>,
    metric: MetricType,
    key_file: Option<PathBuf>,
    clock_tolerance: Time<0, { u32::MAX }>,
    net_traversal_time: Time<0, 60>,
    rreq_retries: Number<0, 10>,
    rreq_min_interval: Time<0, 60>,
    hold_time: Time<1, 86_400>,
    blacklist_time: Option<Time<1, 86_400>>,
    max_hop_limit: Number<1, 255>,
    probe_interval: Time<1, 3600>,
    max_routes: Number<1, 8192>,
    message_types: Vec<Number<0, 255>>,
}

impl Default for Table {
    fn default() -> Self {
        let it = loadng::Config::default();
        Self {
            prefixes: Vec::new(),
            metric: MetricType::HopCount,
            key_file: None,
            clock_tolerance: Time(it.clock_tolerance),
            net_traversal_time: Time(it.net_traversal_time),
            rreq_retries: Number(it.rreq_retries.into()),
            rreq_min_interval: Time(it.rreq_min_interval),
            hold_time: Time(it.hold_time),
            blacklist_time: None,
            max_hop_limit: Number(it.max_hop_limit.into()),
            probe_interval: Time(it.probe_interval),
            max_routes: Number(it.max_routes as u32),
            message_types: it.types.0.map(|number| Number(number.into())).into(),
        }
    }
}

impl Table {
    /// How long a route discovery lasts if it gets no answer.
    fn discovery_time(&self) -> Duration {
        self.net_traversal_time.0 * 2 * (self.rreq_retries.0 + 1)
    }

    fn validate(&self) -> Result<(), String> {
        let types: BTreeSet<u32> = self.message_types.iter().map(|it| it.0).collect();
        let is_special =
            |it: &&Prefix| it.0.addr().is_multicast() || it.0.addr().is_unicast_link_local();
        Err(if types.len() != 4 || self.message_types.len() != 4 {
            "message_types needs four different numbers, for RREQ, RREP, RREP-ACK and RERR".into()
        } else if self.net_traversal_time.0.is_zero() || self.rreq_min_interval.0.is_zero() {
            "net_traversal_time and rreq_min_interval must be at least 1ms".into()
        } else if self.hold_time.0 < self.net_traversal_time.0 * 2 {
            "hold_time must be at least twice net_traversal_time, for an RREP to find its way back"
                .into()
        } else if let Some(Prefix(prefix)) = self.prefixes.iter().find(is_special) {
            format!("prefixes: no route can lead to {prefix}, which is link-local or multicast")
        } else {
            return Ok(());
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Interface {
    passive: bool,
    cost: Number<1, 65_535>,
    weak: bool,
    jitter: Time<0, 10>,
    ack_required: bool,
    ack_timeout: Option<Time<0, 60>>,
    bidirectional_only: bool,
}

impl Default for Interface {
    fn default() -> Self {
        let Settings { passive, cost, weak, jitter, ack_required, bidirectional_only, .. } =
            Settings::DEFAULT;
        let cost = Number(cost.into());
        let jitter = Time(jitter);
        Self { passive, cost, weak, jitter, ack_required, ack_timeout: None, bidirectional_only }
    }
}

impl Interface {
    fn validate(&self, traversal: Duration) -> Result<(), &'static str> {
        if self.passive && *self != (Self { passive: true, ..Self::default() }) {
            Err("a passive port sends and takes no messages, so its `loadng` has no other keys")
        } else if !self.passive && self.jitter.0 >= traversal {
            Err("jitter must be shorter than net_traversal_time")
        } else if self.ack_timeout.is_some_and(|it| it.0.is_zero() || it.0 >= traversal * 2) {
            Err(
                "ack_timeout must be from 1ms to below twice net_traversal_time, when a search is tried again",
            )
        } else {
            Ok(())
        }
    }

    fn settings(&self, traversal: Duration) -> Settings {
        Settings {
            passive: self.passive,
            cost: self.cost.0 as u16,
            weak: self.weak,
            jitter: self.jitter.0,
            ack_required: self.ack_required,
            ack_timeout: self.ack_timeout.map_or(traversal * 3 / 2, |it| it.0),
            bidirectional_only: self.bidirectional_only,
        }
    }
}

impl Configure for Loadng {
    fn validate(config: &Config) -> Result<(), Fault> {
        if !config.runs::<Self>() && !is_default(&config.loadng) {
            return Err(Fault::in_table("loadng", "has no effect, as no port has `loadng = {}`"));
        }
        config.loadng.validate().map_err(|cause| Fault::in_table("loadng", cause))?;
        let traversal = config.loadng.net_traversal_time.0;
        for port in &config.ports {
            let result = port.loadng.as_ref().map(|it| it.validate(traversal));
            result.transpose().map_err(|cause| Fault::in_port(port, cause))?;
        }
        Ok(())
    }

    fn key_files(config: &mut Config) -> Vec<&mut PathBuf> {
        config.loadng.key_file.iter_mut().collect()
    }

    fn settings(config: &Config, files: &mut Files, _: DeriveId) -> Result<loadng::Config> {
        let it = &config.loadng;
        let ports = config.ports();
        let net_traversal_time = it.net_traversal_time.0;
        let secrets = it.key_file.as_deref().map(|path| files.keys(path, Keys::MAX)).transpose()?;
        let prefixes: BTreeSet<_> = it.prefixes.iter().map(|prefix| prefix.0).collect();
        let ports = ports.iter().filter_map(|port| {
            Some((port.id(), port.loadng.as_ref()?.settings(net_traversal_time)))
        });
        let least_blacklist_time =
            loadng::Config::default().blacklist_time.max(it.discovery_time());
        Ok(loadng::Config {
            prefixes: prefixes.into_iter().collect(),
            ports: ports.collect(),
            types: Types(std::array::from_fn(|index| it.message_types[index].0 as u8)),
            metric: match it.metric {
                MetricType::HopCount => Metric::HopCount,
                MetricType::Additive => Metric::Additive(0.0),
                MetricType::WeakLinks => Metric::WeakLinks(0),
            },
            keys: Keys::new(&secrets.unwrap_or_default()),
            clock_tolerance: it.clock_tolerance.0,
            net_traversal_time,
            rreq_retries: it.rreq_retries.0 as u8,
            rreq_min_interval: it.rreq_min_interval.0,
            hold_time: it.hold_time.0,
            blacklist_time: it.blacklist_time.map_or(least_blacklist_time, |time| time.0),
            max_hop_limit: it.max_hop_limit.0 as u8,
            probe_interval: it.probe_interval.0,
            max_routes: it.max_routes.0 as usize,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(table: &str, port: &str) -> Result<Config, String> {
        let port = format!("[[port]]\nname = \"a\"\nrole = \"routed\"\n{port}");
        Config::parse(&format!("[loadng]\n{table}\n{port}")).map_err(|fault| fault.cause)
    }

    #[test]
    fn timers_that_are_not_given_follow_the_traversal_time() {
        let config =
            parse("net_traversal_time = 4\nmetric = \"Weak-Links\"", "loadng = {}").unwrap();
        let config = Config::parse(&config.to_toml().unwrap()).ok().unwrap();
        let it =
            config.protocol_settings::<Loadng>(&mut Files::default(), &mut || 1).unwrap().unwrap();
        let ack_timeout = it.ports.values().next().unwrap().ack_timeout;
        assert_eq!([ack_timeout.as_secs(), it.blacklist_time.as_secs()], [6, 24]);
        assert_eq!(it.metric, Metric::WeakLinks(0));
    }

    #[test]
    fn mistakes_are_explained() {
        let cases = [
            ("hold_time = 9", "", "no port has `loadng = {}`"),
            ("message_types = [1, 2, 3]", "loadng = {}", "four different numbers"),
            ("message_types = [1, 2, 3, 3]", "loadng = {}", "four different numbers"),
            ("metric = \"etx\"", "loadng = {}", "\"hop-count\", \"additive\", \"weak-links\""),
            ("prefixes = [\"fe80::/64\"]", "loadng = {}", "link-local or multicast"),
            ("rreq_min_interval = 0", "loadng = {}", "at least 1ms"),
            ("net_traversal_time = 31", "loadng = {}", "hold_time must be at least twice"),
            ("", "loadng.jitter = 1", "port a: jitter must be shorter"),
            ("", "loadng.ack_timeout = 2", "below twice net_traversal_time"),
            ("", "loadng = { passive = true, cost = 2 }", "has no other keys"),
        ];
        for (table, port, expected) in cases {
            let error = parse(table, port).unwrap_err();
            assert!(error.contains(expected), "{error}");
        }
    }
}
