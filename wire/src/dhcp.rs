//! The DHCP messages that begin and end a lease (RFC 2131, RFC 2132).

use std::net::Ipv4Addr;

use zerocopy::FromBytes;

use crate::{Mac, split};

pub const SERVER_PORT: u16 = 67;
pub const CLIENT_PORT: u16 = 68;
pub const V6_CLIENT_PORT: u16 = 546;
pub const V6_SERVER_PORT: u16 = 547;

const MAGIC_COOKIE: [u8; 4] = [99, 130, 83, 99];

const PAD: u8 = 0;
const REQUESTED_ADDRESS: u8 = 50;
const LEASE_TIME: u8 = 51;
const OVERLOAD: u8 = 52;
const MESSAGE_TYPE: u8 = 53;
const END: u8 = 255;

const DECLINE: u8 = 4;
const ACK: u8 = 5;
const RELEASE: u8 = 7;

#[derive(FromBytes)]
#[repr(C)]
struct Layout {
    _operation: u8,
    hardware: [u8; 2],
    _hops_to_flags: [u8; 9],
    client_address: [u8; 4],
    your_address: [u8; 4],
    _server_and_relay: [u8; 8],
    client: Mac,
    _client_padding: [u8; 10],
    server_name: [u8; 64],
    file: [u8; 128],
    cookie: [u8; 4],
}

/// What a message does to a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Lease {
    pub client: Mac,
    pub address: Ipv4Addr,
    /// How long the client now holds the address, or 0 after a RELEASE or a DECLINE.
    pub seconds: u32,
}

impl Lease {
    /// Reads an ACK, a RELEASE or a DECLINE. Anything else gives `None`.
    pub fn parse(datagram: &[u8]) -> Option<Self> {
        let (message, options) = split::<Layout>(datagram).ok()?;
        if message.hardware != [1, 6] || message.cookie != MAGIC_COOKIE {
            return None;
        }
        // RFC 2132, 9.3: options may spill into the file and server name fields.
        let overload = find(options, OVERLOAD).and_then(<[u8]>::first).copied().unwrap_or(0);
        let option = |code: u8| {
            find(options, code)
                .or_else(|| find(&message.file, code).filter(|_| overload & 1 != 0))
                .or_else(|| find(&message.server_name, code).filter(|_| overload & 2 != 0))
        };
        let word = |code: u8| option(code)?.first_chunk::<4>().copied();
        let (address, seconds) = match *option(MESSAGE_TYPE)?.first()? {
            ACK => (message.your_address, u32::from_be_bytes(word(LEASE_TIME)?)),
            RELEASE => (message.client_address, 0),
            DECLINE => (word(REQUESTED_ADDRESS)?, 0),
            _ => return None,
        };
        let address = Ipv4Addr::from(address);
        let lease = Self { client: message.client, address, seconds };
        (lease.client.is_station() && !address.is_unspecified()).then_some(lease)
    }
}

fn find(mut options: &[u8], wanted: u8) -> Option<&[u8]> {
    loop {
        options = match options {
            [PAD, rest @ ..] => rest,
            [] | [_] | [END, ..] => return None,
            [code, len, rest @ ..] => {
                let (value, rest) = rest.split_at_checked((*len).into())?;
                if *code == wanted {
                    return Some(value);
                }
                rest
            }
        };
    }
}
