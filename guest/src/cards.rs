//! The guest's emulated network cards. Each model has two cables, with a card at each end.
//!
//! No driver is loaded until a test asks for one of its cards. That shortens the boot, and
//! lets a test have cards that appear late.

use std::fs;
use std::process::Command;
use std::time::Duration;

use anyhow::Result;
use lab::Host;

/// How many cables each model has.
pub const CABLES: u8 = 2;
/// A card returns from a deleted namespace only once every process there has ended.
const RETURN_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Model {
    Igb,
    E1000e,
    Virtio,
    Vmxnet3,
}

impl Model {
    pub const ALL: [Self; 4] = [Self::Igb, Self::E1000e, Self::Virtio, Self::Vmxnet3];

    /// The name of the model's kernel module.
    pub fn driver(self) -> &'static str {
        match self {
            Self::Igb => "igb",
            Self::E1000e => "e1000e",
            Self::Virtio => "virtio_net",
            Self::Vmxnet3 => "vmxnet3",
        }
    }

    /// QEMU's name for the model.
    pub fn device(self) -> &'static str {
        if self == Self::Virtio { "virtio-net-pci" } else { self.driver() }
    }

    /// Loads the driver, and returns once udev has named the cards.
    pub fn load(self) -> Result<()> {
        crate::check_inside()?;
        lab::output(Command::new("modprobe").arg(self.driver()))?;
        lab::output(Command::new("udevadm").arg("settle")).map(drop)
    }

    /// Whether the guest has this model. If not, the calling test is skipped.
    pub fn is_present(self) -> bool {
        let listed = std::path::Path::new(crate::EXCHANGE).join(self.device()).exists();
        if !listed {
            lab::skip(&format!("a test of {}, which this QEMU does not emulate", self.device()));
        }
        listed
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Card {
    pub model: Model,
    pub cable: u8,
    /// The end of the cable: 0 or 1.
    pub end: u8,
}

impl Card {
    pub fn mac(self) -> String {
        format!("52:54:00:{:02x}:{:02x}:{:02x}", self.model as u8, self.cable, self.end)
    }

    /// The card's name in the guest's first namespace. This waits for the card to appear there.
    pub fn name(self) -> Result<String> {
        self.model.load()?;
        lab::wait_for(&format!("the card {}", self.mac()), RETURN_TIMEOUT, || {
            let found = fs::read_dir("/sys/class/net").ok()?.flatten().find(|device| {
                fs::read_to_string(device.path().join("address"))
                    .is_ok_and(|address| address.trim() == self.mac())
            });
            found?.file_name().into_string().ok()
        })
    }

    /// Moves the card into a host under a new name, and sets it up with an MTU of 1500.
    pub fn plug(self, host: &Host, name: &str) -> Result<()> {
        let mut command = Command::new("ip");
        command.args(["link", "set", "dev", &self.name()?, "netns", host.name(), "name", name]);
        lab::output(&mut command)?;
        host.ip(&format!("link set dev {name} mtu 1500 up")).map(drop)
    }
}

/// Joins two hosts with one of a model's cables.
pub fn cable(model: Model, cable: u8, a: (&Host, &str), b: (&Host, &str)) -> Result<()> {
    (0..)
        .zip([a, b])
        .try_for_each(|(end, (host, name))| Card { model, cable, end }.plug(host, name))
}
