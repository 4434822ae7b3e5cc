//! A port among the host's other devices: its members, its master, and the devices on top of it.

use fib::{Interface, Role};
use runtime::netlink::Device;

#[derive(Clone, Default, PartialEq)]
pub struct RelatedDevices {
    /// The devices that receive for the port, and to which it passes a native XDP program. A bond has
    /// members, and so has a paravirtual card with a virtual function.
    pub members: Vec<Device>,
    pub master: Option<Device>,
    /// The devices that are built on the port, such as VLANs.
    pub uppers: Vec<Device>,
}

impl RelatedDevices {
    pub fn of(interface: &Interface, devices: &[Device]) -> Self {
        let ifindex = Some(interface.ifindex);
        let can_have_members = matches!(interface.kind.as_deref(), None | Some("bond"));
        let all = |test: &dyn Fn(&Device) -> bool| -> Vec<Device> {
            devices.iter().filter(|it| test(it)).cloned().collect()
        };
        let master =
            devices.iter().find(|it| it.ifindex == interface.ifindex).and_then(|it| it.master);
        Self {
            members: all(&|it| can_have_members && it.master == ifindex),
            master: all(&|it| Some(it.ifindex) == master).pop(),
            uppers: all(&|it| it.lower == ifindex),
        }
    }

    /// The indices of the members whose frames count as the port's.
    pub fn active_members(&self) -> Vec<u32> {
        self.members.iter().filter(|it| !it.is_backup).map(|it| it.ifindex).collect()
    }

    /// The indices of the devices that the kernel calls the port's upper devices.
    pub fn upper_indices(&self) -> Vec<u32> {
        self.uppers.iter().chain(&self.master).map(|it| it.ifindex).collect()
    }

    /// The names of the devices on which XDP sees the port's frames, each with whether XDP must see VLAN tags.
    pub fn receivers(&self, interface: &Interface, role: Role) -> Vec<(String, bool)> {
        // A core port must tell its own frames from those of its VLANs.
        let has_tags = role != Role::Core || self.uppers.iter().any(|it| it.vlan.is_some());
        // The members come first, since a bond turns their LRO off with its own, and never on again.
        let members = self.members.iter().map(|it| (&it.name, &it.kind));
        // On a software device the tagging features are only labels, and change nothing.
        let devices = members.chain([(&interface.name, &interface.kind)]);
        devices.map(|(name, kind)| (name.clone(), has_tags && kind.is_none())).collect()
    }
}
