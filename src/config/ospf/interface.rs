//! A port's `ospf` table, and a virtual link.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use control::ospf::{Algorithm, Attachment, Key, Network, Settings};
use serde::{Deserialize, Serialize};
use wire::ospf::{AreaId, RouterId};

use super::Dotted;
use crate::config::keywords::keyword;
use crate::config::values::{Number, Time};
use crate::config::{Files, Port, is_default};

type Interval = Time<1, 65_535>;

keyword! {
    NetworkType {
        Broadcast,
        PointToPoint,
    }
}

keyword! {
    KeyAlgorithm {
        HmacSha256,
        HmacSha384,
        HmacSha512,
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Interface {
    pub(super) area: Dotted,
    network: NetworkType,
    passive: bool,
    cost: Number<1, 65_535>,
    priority: Number<0, 255>,
    instance_id: Number<0, 255>,
    hello_interval: Interval,
    dead_interval: Option<Interval>,
    retransmit_interval: Interval,
    pub(super) key_file: Option<PathBuf>,
    key_id: Option<Number<0, 65_535>>,
    key_algorithm: Option<KeyAlgorithm>,
    #[serde(skip_serializing_if = "is_default")]
    key_as_frr_8: bool,
}

impl Default for Interface {
    fn default() -> Self {
        Self {
            area: Dotted(0),
            network: NetworkType::Broadcast,
            passive: false,
            cost: Number(10),
            priority: Number(1),
            instance_id: Number(0),
            hello_interval: Time(Duration::from_secs(10)),
            dead_interval: None,
            retransmit_interval: Time(Duration::from_secs(5)),
            key_file: None,
            key_id: None,
            key_algorithm: None,
            key_as_frr_8: false,
        }
    }
}

impl Interface {
    fn dead_interval(&self) -> Duration {
        let most = Duration::from_secs(u16::MAX.into());
        self.dead_interval.map_or(most.min(self.hello_interval.0 * 4), |it| it.0)
    }

    /// Fills in the default that depends on another key.
    pub(in crate::config) fn complete(&mut self) {
        self.dead_interval = Some(Time(self.dead_interval()));
    }

    pub(in crate::config) fn validate(&self) -> Result<(), String> {
        let intervals = [self.hello_interval.0, self.dead_interval(), self.retransmit_interval.0];
        if intervals.iter().any(|it| it.subsec_millis() != 0) {
            Err("OSPF's intervals are whole seconds".into())
        } else if self.dead_interval() <= self.hello_interval.0 {
            Err("dead_interval must be longer than hello_interval".into())
        } else if self.key_file.is_none()
            && (self.key_id.is_some() || self.key_algorithm.is_some() || self.key_as_frr_8)
        {
            Err("key_id, key_algorithm and key_as_frr_8 need a key_file".into())
        } else {
            Ok(())
        }
    }

    pub(super) fn settings(&self, port: &Port, files: &mut Files) -> Result<Settings> {
        let network = match self.network {
            _ if self.passive => Network::Passive,
            NetworkType::Broadcast => Network::Broadcast,
            NetworkType::PointToPoint => Network::PointToPoint,
        };
        self.attach(port.name().into(), Attachment::Port(port.id(), network), files)
    }

    fn attach(&self, name: String, attachment: Attachment, files: &mut Files) -> Result<Settings> {
        let algorithm = match self.key_algorithm {
            None | Some(KeyAlgorithm::HmacSha256) => Algorithm::Sha256,
            Some(KeyAlgorithm::HmacSha384) => Algorithm::Sha384,
            Some(KeyAlgorithm::HmacSha512) => Algorithm::Sha512,
        };
        let secrets = self.key_file.as_deref().map(|path| files.keys(path, 1)).transpose()?;
        let key_id = self.key_id.map_or(1, |id| id.0 as u16);
        let key = secrets.map(|secrets| Key::new(key_id, algorithm, &secrets[0]));
        Ok(Settings {
            name,
            attachment,
            area: AreaId(self.area.0),
            instance: self.instance_id.0 as u8,
            cost: self.cost.0 as u16,
            priority: self.priority.0 as u8,
            hello_interval: self.hello_interval.0.as_secs() as u16,
            dead_interval: self.dead_interval().as_secs() as u16,
            retransmit_interval: self.retransmit_interval.0.as_secs() as u16,
            key: if self.key_as_frr_8 { key.map(Key::swapped) } else { key },
        })
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct VirtualLink {
    /// The transit area.
    pub area: Dotted,
    pub router_id: Dotted,
    hello_interval: Option<Interval>,
    dead_interval: Option<Interval>,
    retransmit_interval: Option<Interval>,
    pub key_file: Option<PathBuf>,
    key_id: Option<Number<0, 65_535>>,
    key_algorithm: Option<KeyAlgorithm>,
}

impl VirtualLink {
    pub fn interface(&self) -> Interface {
        let default = Interface::default();
        Interface {
            hello_interval: self.hello_interval.unwrap_or(default.hello_interval),
            dead_interval: self.dead_interval,
            retransmit_interval: self.retransmit_interval.unwrap_or(default.retransmit_interval),
            key_file: self.key_file.clone(),
            key_id: self.key_id,
            key_algorithm: self.key_algorithm,
            ..default
        }
    }

    pub fn settings(&self, files: &mut Files) -> Result<Settings> {
        let (transit, peer) = (AreaId(self.area.0), RouterId(self.router_id.0));
        let attachment = Attachment::Virtual { transit, peer };
        self.interface().attach(format!("virtual:{peer}"), attachment, files)
    }
}
