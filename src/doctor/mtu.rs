//! A port's MTU: whether the port has room for the tunnel, or will get it from the daemon.

use fib::Role;

use super::port::PresentPort;
use super::report::{Check, Report};
use crate::daemon::mtu::{self, ROOM, Refusal, UNTAGGED_ROOM, WantedMtu};
use crate::daemon::radio;
use crate::rows::{MtuState, NeighborRow, PortRow};

const NOT_SET_FIX: &str = "change `mtu` in its [[port]]";
const LARGER_DEVICE_FIX: &str = "use a device that takes larger frames";

impl PresentPort<'_> {
    pub fn mtu(&self, report: &mut Report) {
        let check = report.port(self.name, "mtu");
        if let Err(error) =
            dataplane::check_mtu(&self.wanted_mtu.applied_to(self.interface), self.role)
        {
            let fix = match self.check_limits(1500) {
                Err(Refusal::LowerDevice { name, .. }) => {
                    format!("raise the MTU of {name}, and then its own")
                }
                Err(Refusal::DeviceLimit(_)) => LARGER_DEVICE_FIX.into(),
                _ => format!("ip link set dev {} mtu 1500", self.quoted_name),
            };
            return check.error(error, fix);
        }
        match self.open {
            Some(open) => self.check_open_port(open, check),
            None => self.predict(check),
        }
    }

    fn check_open_port(&self, open: &PortRow, check: Check<'_>) {
        let note = open.notes.iter().find(|note| note.starts_with(mtu::NOTE_START));
        let narrow = self.neighbors.iter().find(|it| it.mtu < UNTAGGED_ROOM);
        let limited = self.neighbors.iter().find(|it| it.mtu_state == Some(MtuState::Limited));
        match (note, narrow) {
            (Some(note), _) if mtu::is_not_set_note(note) => check.warning(note, NOT_SET_FIX),
            _ if let Some(neighbor) = limited => self.explain_limit(neighbor, check),
            (Some(note), _) => self.lacks_room(note, self.check_room().err().as_ref(), check),
            (None, Some(NeighborRow { mtu, node_id, .. })) => check.warning(
                format!("it is {mtu} at node {node_id}, so {}", mtu::consequence(self.clamps_mss)),
                "run `rbridge doctor` there",
            ),
            (None, None) => check.ok(self.interface.mtu),
        }
    }

    fn explain_limit(&self, neighbor: &NeighborRow, check: Check<'_>) {
        let node_id = neighbor.node_id;
        let mtu = neighbor.mtu.min(self.interface.mtu);
        let passes = neighbor.link_mtu.unwrap_or(mtu);
        let consequence = match passes < UNTAGGED_ROOM {
            true => mtu::consequence(self.clamps_mss),
            false => "larger frames are fragmented",
        };
        check.warning(
            format!(
                "the link to node {node_id} passes only {passes} bytes although both ports take \
                 {mtu}, so {consequence}"
            ),
            format!("raise the MTU of the switch or other device between the ports to {mtu}"),
        )
    }

    fn predict(&self, check: Check<'_>) {
        let now = self.interface.mtu;
        match self.wanted_mtu {
            WantedMtu::Exactly(exact) if let Err(refusal) = self.check_limits(exact) => {
                check.warning(mtu::not_set_note(exact, now, &refusal), NOT_SET_FIX)
            }
            WantedMtu::Exactly(exact) if exact < UNTAGGED_ROOM && self.role.faces_rbridges() => {
                let text = mtu::no_room_note(exact, mtu::CONFIGURED, self.clamps_mss);
                self.lacks_room(&text, None, check)
            }
            WantedMtu::Exactly(exact) if exact != now => {
                check.ok(format!("it is {now}, and the daemon will set {exact}"))
            }
            WantedMtu::Room if now < ROOM => match self.check_room() {
                Ok(()) => check.ok(format!("it is {now}, and the daemon will raise it to {ROOM}")),
                Err(_) if now >= UNTAGGED_ROOM => check.ok(now),
                Err(refusal) => {
                    let text = mtu::no_room_note(now, &refusal, self.clamps_mss);
                    self.lacks_room(&text, Some(&refusal), check)
                }
            },
            _ => check.ok(now),
        }
    }

    fn lacks_room(&self, text: &str, refusal: Option<&Refusal>, check: Check<'_>) {
        // An auto port may well have only terminals.
        let role = radio::effective_role(self.role, self.interface.radio.map(|it| it.mode));
        if role != Some(Role::Core) && self.neighbors.is_empty() {
            return check.ok(format!("{text}, if an Rbridge is on this port"));
        }
        let set = format!("set `mtu = {ROOM}` in its [[port]]");
        let fix = match refusal {
            Some(Refusal::DeviceLimit(_)) => LARGER_DEVICE_FIX.into(),
            Some(Refusal::NativeXdp { .. }) => {
                format!("use another card, or {set} and accept generic XDP")
            }
            Some(Refusal::LowerDevice { name, .. }) => {
                format!("raise the MTU of {name}, and then {set}")
            }
            Some(Refusal::Bridge) => format!("raise the MTU of the bridge's members to {ROOM}"),
            Some(Refusal::Address(_) | Refusal::Master(_) | Refusal::UpperDevice(_)) => {
                format!("{set}, if every host and switch on the link takes that")
            }
            _ => format!("{set}, if the link carries that"),
        };
        check.warning(text, fix)
    }

    fn check_room(&self) -> Result<(), Refusal> {
        self.host.device(self.interface.ifindex).map_or(Ok(()), |it| self.host.check_room(it))
    }

    fn check_limits(&self, mtu: u16) -> Result<(), Refusal> {
        let device = self.host.device(self.interface.ifindex);
        device.map_or(Ok(()), |it| self.host.check_limits(it, mtu))
    }
}
