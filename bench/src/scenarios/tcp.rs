//! The scenarios that measure one TCP connection across three nodes.

use anyhow::Result;
use aya::programs::XdpMode;

use super::forwarding::{KERNEL_FIB, VXLAN};
use super::{Bench, Contender, contenders_of};
use crate::report::Comparison;
use crate::rig::Rig;
use crate::tcp::Tcp;
use crate::{cables, peers};

const RBRIDGE: &str = "rbridge, default settings";
/// What VXLAN over IPv4 adds to a packet.
const VXLAN_OVERHEAD: u16 = 50;

/// Links that carry single frames, as cables do.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Links {
    /// The nodes are cabled to each other, so a link carries whatever its ports' MTU allows.
    Direct,
    /// One link runs through a switch with an MTU of 1500.
    ThroughSwitch,
}

impl Links {
    pub fn scenario(self) -> &'static str {
        match self {
            Self::Direct => "tcp-cable",
            Self::ThroughSwitch => "tcp-switch",
        }
    }

    fn comparison(self) -> Comparison {
        let (title, note) = match self {
            Self::Direct => (
                "iperf3 across three nodes, no segmentation offload",
                "rbridge is given ports with an MTU of 1500. VXLAN is given 1600.",
            ),
            Self::ThroughSwitch => (
                "iperf3 through a switch that passes only 1500",
                "Segmentation offload is off. VXLAN's hosts have an MTU of 1450, so it never fragments.",
            ),
        };
        Comparison::new(self.scenario(), title, "Gbit/s", VXLAN).with_note(note)
    }

    fn build(self, Contender { name, product, .. }: Contender<'_>) -> Result<Tcp> {
        let has_room = name == VXLAN && self == Self::Direct;
        let mut rig = Rig::new(3, if has_room { 1600 } else { 1500 })?;
        if self == Self::ThroughSwitch {
            cables::insert_switch(&mut rig)?;
        }
        let mut tcp = Tcp::new(rig)?;
        cables::carry_single_frames(&tcp.rig)?;
        match name {
            RBRIDGE => product.default_mesh(&mut tcp.rig)?,
            VXLAN => {
                let mtu = if has_room { 1500 } else { 1500 - VXLAN_OVERHEAD };
                tcp.set_hosts_mtu(mtu)?;
                peers::vxlan(&tcp.rig, mtu)?;
            }
            _ => {
                tcp.use_routers()?;
                cables::finish_checksums(&tcp.rig)?;
                peers::xdp_routers(&mut tcp.rig, XdpMode::Default)?;
            }
        }
        Ok(tcp)
    }
}

impl Bench<'_> {
    /// Every veth keeps its offloads, so Linux passes 64 KB packets whole.
    pub(super) fn tcp(&mut self) -> Result<()> {
        if !self.has_iperf3("tcp") {
            return Ok(());
        }
        let own = ["rbridge, core MTU 1600", "rbridge, core MTU 1500 (fragments)"];
        let paths = self.set_up(&self.contenders(&own, &[VXLAN]), |contender| {
            let mut rig = Rig::new(3, if contender.name == own[1] { 1500 } else { 1600 })?;
            match contender.name {
                VXLAN => peers::vxlan(&rig, 1500)?,
                name if name == own[1] => contender.product.fragmenting_mesh(&mut rig)?,
                _ => contender.product.mesh(&mut rig, "xdp", false)?,
            }
            Tcp::new(rig)
        })?;
        let title = "iperf3 across three nodes, all on any core";
        let comparison = Comparison::new("tcp", title, "Gbit/s", VXLAN).with_note(
            "Offloads are on: Linux passes 64 KB packets from veth to veth, which no cable can.",
        );
        self.interleave([comparison], &contenders_of(&paths), self.fewer_rounds(), |index| {
            Ok(([paths[index].1.measure()?], 0))
        })
    }

    pub(super) fn tcp_over_cables(&mut self, links: Links) -> Result<()> {
        if !self.has_iperf3(links.scenario()) {
            return Ok(());
        }
        let peers = [VXLAN, KERNEL_FIB];
        let paths = self.set_up(&self.contenders(&[RBRIDGE], &peers), |it| links.build(it))?;
        let comparison = links.comparison().with_peers(&peers);
        self.interleave([comparison], &contenders_of(&paths), self.options.rounds, |index| {
            let tcp = &paths[index].1;
            let rate = tcp.measure()?;
            cables::check_single_frames(&tcp.rig)?;
            Ok(([rate], 0))
        })
    }

    /// If iperf3 is missing, the report says that the scenario was skipped.
    fn has_iperf3(&mut self, scenario: &str) -> bool {
        let has = lab::has("iperf3");
        if !has {
            self.report.skipped.push(format!("{scenario}: iperf3 is not installed"));
        }
        has
    }
}
