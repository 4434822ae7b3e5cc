//! The closed-loop scenarios in which three Rbridges are given only the names of their ports.

use anyhow::Result;
use aya::programs::XdpMode;

use super::forwarding::{KERNEL_FIB, VXLAN};
use super::{Bench, Contender};
use crate::frames::{FULL_SIZE, SMALLEST};
use crate::report::Comparison;
use crate::rig::{DESTINATION, Loop, Rig};
use crate::{peers, terminals};

const RBRIDGE: &str = "rbridge";
/// Only in generic mode can an XDP program send to a port that takes no redirect.
const GENERIC_KERNEL_FIB: &str = "generic XDP with bpf_fib_lookup";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Case {
    FullSize,
    NoRedirect,
    ManyTerminals,
}

impl Case {
    pub fn scenario(self) -> &'static str {
        match self {
            Self::FullSize => "mesh-full-size",
            Self::NoRedirect => "mesh-no-redirect",
            Self::ManyTerminals => "mesh-terminals",
        }
    }

    fn title(self) -> &'static str {
        match self {
            Self::FullSize => "Three nodes, 1514 bytes, ports at MTU 1500",
            Self::NoRedirect => "Three nodes, no port takes XDP redirects",
            Self::ManyTerminals => "Three nodes, 10,000 terminals, 65,536 flows",
        }
    }

    fn build(self, Contender { name, product, .. }: Contender<'_>) -> Result<Loop> {
        // VXLAN gets an MTU with room for its header. rbridge has to raise the MTU itself.
        let mut rig = Rig::new(3, if name == VXLAN { 1600 } else { 1500 })?;
        match name {
            // A veth whose peer has an XDP program takes redirects, so rbridge is told not to use them.
            RBRIDGE if self == Self::NoRedirect => product.plain_mesh(&mut rig, "redirect = false"),
            RBRIDGE => product.plain_mesh(&mut rig, ""),
            VXLAN => peers::vxlan(&rig, 1500),
            KERNEL_FIB => peers::xdp_routers(&mut rig, XdpMode::Default),
            _ => peers::xdp_routers(&mut rig, XdpMode::Skb),
        }?;
        let is_bridged = [RBRIDGE, VXLAN].contains(&name);
        if self != Self::ManyTerminals {
            let heads = if is_bridged { rig.bridged() } else { rig.routed() };
            return rig.close(heads, &[DESTINATION]);
        }
        if is_bridged {
            terminals::send_learning_frames(&rig, |node| match name {
                RBRIDGE => product.show_text(&rig.lab, &rig.nodes[node], "terminals"),
                _ => rig.nodes[node].run("bridge fdb show br bridge0"),
            })?;
        }
        // Routers carry the same flows, but need to know nothing of the terminals.
        let heads = if is_bridged { terminals::heads() } else { rig.routed() };
        rig.close(heads, &terminals::flows())
    }
}

impl Bench<'_> {
    pub(super) fn plain_mesh(&mut self, case: Case) -> Result<()> {
        let peers = [VXLAN, if case == Case::NoRedirect { GENERIC_KERNEL_FIB } else { KERNEL_FIB }];
        let loops = self.set_up(&self.contenders(&[RBRIDGE], &peers), |it| case.build(it))?;
        let comparison =
            Comparison::new(case.scenario(), case.title(), "Mpps", VXLAN).with_peers(&peers);
        let size = if case == Case::FullSize { FULL_SIZE } else { SMALLEST };
        self.throughput(comparison, &loops, &[size], self.options.rounds)
    }
}
