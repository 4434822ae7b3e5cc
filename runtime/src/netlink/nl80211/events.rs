//! Hearing that a radio or its stations have changed.
//!
//! An event only says where to look again. Most messages of these multicast groups, such as the
//! status of each frame that hostapd sends, are no event.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use netlink_packet_core::NetlinkBuffer;
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_GENERIC;
use tracing::warn;
use wire::Mac;

use super::{Attribute, Command, FAMILY_NAME, Family, parse_like};
use crate::netlink::channel::Channel;
use crate::netlink::raw::{CONTROLLER, GENERIC_HEADER_LEN};
use crate::netlink::subscribe;

/// The most messages that one call reads, so that a flood of them cannot hold the caller.
const MAX_MESSAGES: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RadioEvent {
    /// The mode, the channel or the connection of the interface with this index has changed.
    Interface(u32),
    /// A station has come to or left the interface with this index.
    Station(u32, Mac),
    /// Events may have been lost, so anything may have changed.
    Lost,
}

pub(crate) struct RadioEvents {
    socket: Socket,
    controller: Channel,
}

impl RadioEvents {
    pub fn open() -> io::Result<Self> {
        // The controller announces new families on a group that has the controller's own number.
        let socket = subscribe(NETLINK_GENERIC, CONTROLLER.into())?;
        let mut this = Self { socket, controller: Channel::open(NETLINK_GENERIC)? };
        this.join_groups()?;
        Ok(this)
    }

    /// The kernel ends these memberships when the family goes.
    fn join_groups(&mut self) -> io::Result<()> {
        let Some(family) = Family::find(&mut self.controller, FAMILY_NAME)? else { return Ok(()) };
        let mut groups = ["config", "mlme"].into_iter().filter_map(|name| family.group(name));
        groups.try_for_each(|group| self.socket.add_membership(group))
    }

    /// The events since the last call.
    pub fn take(&mut self) -> Vec<RadioEvent> {
        let mut events = Vec::new();
        let is_drained = (0..MAX_MESSAGES).any(|_| {
            match self.socket.recv_from_full() {
                Ok((message, _)) => events.extend(parse(&message)),
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    events.push(RadioEvent::Lost)
                }
                Err(_) => return true,
            }
            false
        });
        events.extend((!is_drained).then_some(RadioEvent::Lost));
        if events.contains(&RadioEvent::Lost)
            && let Err(error) = self.join_groups()
        {
            warn!("cannot listen to nl80211, so changes of radios are noticed late: {error}");
        }
        events
    }
}

impl AsFd for RadioEvents {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

fn parse(message: &[u8]) -> Option<RadioEvent> {
    let message = NetlinkBuffer::new_checked(message).ok()?;
    if message.message_type() == CONTROLLER {
        // A family has come or gone, and it may be nl80211.
        return Some(RadioEvent::Lost);
    }
    let (header, attributes) = message.payload().split_at_checked(GENERIC_HEADER_LEN)?;
    let is_about_station = match Command::from(header[0]) {
        Command::NewStation | Command::DelStation => true,
        Command::SetInterface
        | Command::StartAp
        | Command::StopAp
        | Command::JoinIbss
        | Command::ChSwitchNotify
        | Command::Connect
        | Command::Roam
        | Command::PortAuthorized
        | Command::Disconnect => false,
        _ => return None,
    };
    let (mut ifindex, mut mac) = (None, None);
    for attribute in parse_like(attributes, &[Attribute::IfIndex(0), Attribute::Mac([0; 6])]) {
        match attribute {
            Attribute::IfIndex(it) => ifindex = Some(it),
            Attribute::Mac(it) => mac = Some(Mac(it)),
            _ => {}
        }
    }
    Some(match is_about_station {
        true => RadioEvent::Station(ifindex?, mac?),
        false => RadioEvent::Interface(ifindex?),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::netlink::raw::encode_attribute as nla;

    fn event(family: u16, command: u8) -> Option<RadioEvent> {
        let body = [vec![command, 1, 0, 0], nla(3, &7_u32.to_ne_bytes()), nla(6, &[2; 6])].concat();
        let len = (16 + body.len() as u32).to_ne_bytes();
        parse(&[&len[..], &family.to_ne_bytes(), &[0; 10], &body].concat())
    }

    #[test]
    fn only_changes_of_an_interface_a_station_or_a_family_are_events() {
        let station = Some(RadioEvent::Station(7, Mac([2; 6])));
        assert_eq!([19, 20].map(|command| event(30, command)), [station; 2]);
        let interface = Some(RadioEvent::Interface(7));
        assert_eq!([6, 46, 48, 88].map(|command| event(30, command)), [interface; 4]);
        // This is the status of a frame that was sent.
        assert_eq!(event(30, 60), None);
        assert_eq!(event(CONTROLLER, 1), Some(RadioEvent::Lost));
    }
}
