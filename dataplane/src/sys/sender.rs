//! A worker's way into a port's transmit queue in the kernel.
//!
//! AF_XDP skips the qdisc and leaves the protocol and the header offsets unset. A packet
//! socket sets them, so shapers, Wi-Fi and tunnel devices treat the frame as any other.

use std::io::{self, IoSlice};

use socket2::{Domain, Socket, Type};

use super::set_option;

/// The frames in the qdisc count against this, so it must be larger than any sensible queue.
const SEND_BUFFER: u32 = 16 << 20;

pub struct QueueSender {
    socket: Socket,
    priority: u32,
}

impl QueueSender {
    pub fn open(ifindex: u32) -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &SEND_BUFFER)?;
        // With no protocol, the socket receives nothing, and the kernel reads the protocol from
        // each frame that is sent.
        super::packet::bind_to(&socket, ifindex, 0)?;
        Ok(Self { socket, priority: 0 })
    }

    /// Fails if the qdisc drops the frame.
    pub fn send(&mut self, priority: u32, header: &[u8], payload: &[u8]) -> io::Result<()> {
        if priority != self.priority {
            set_option(&self.socket, libc::SOL_SOCKET, libc::SO_PRIORITY, &priority)?;
            self.priority = priority;
        }
        let send = || self.socket.send_vectored(&[header, payload].map(IoSlice::new)).map(drop);
        match send() {
            // The socket keeps this error from when the port was down, and reports it once.
            Err(error) if error.kind() == io::ErrorKind::NetworkDown => send(),
            result => result,
        }
    }
}
