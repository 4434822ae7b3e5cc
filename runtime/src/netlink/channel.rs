//! Requests and their answers on one netlink socket.

use std::io;

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NLMSG_OVERRUN, NetlinkBuffer,
    NetlinkDeserializable, NetlinkHeader, NetlinkMessage, NetlinkPayload, NetlinkSerializable,
};
use netlink_sys::Socket;

pub(super) struct Channel {
    socket: Socket,
    sequence: u32,
}

impl Channel {
    pub fn open(protocol: isize) -> io::Result<Self> {
        let mut socket = Socket::new(protocol)?;
        socket.bind_auto()?;
        Ok(Self { socket, sequence: 0 })
    }

    /// Dumps a table. It tries again, up to 8 times in all, if the table changes during the dump.
    pub fn dump<T>(&mut self, request: &T) -> io::Result<Vec<T>>
    where
        T: Clone + NetlinkSerializable + NetlinkDeserializable,
    {
        let mut attempts = (0..8).map(|_| self.request(request.clone(), NLM_F_DUMP));
        let settled = attempts.find(|result| {
            !result.as_ref().is_err_and(|error| error.kind() == io::ErrorKind::Interrupted)
        });
        settled.unwrap_or_else(|| Err(io::ErrorKind::Interrupted.into()))
    }

    /// Sends a request and returns its answers. A dump of a table that changes meanwhile fails as
    /// `Interrupted`.
    pub fn request<T>(&mut self, request: T, flags: u16) -> io::Result<Vec<T>>
    where
        T: NetlinkSerializable + NetlinkDeserializable,
    {
        self.sequence = self.sequence.wrapping_add(1);
        let mut header = NetlinkHeader::default();
        (header.flags, header.sequence_number) = (NLM_F_REQUEST | NLM_F_ACK | flags, self.sequence);
        let mut message = NetlinkMessage::new(header, NetlinkPayload::InnerMessage(request));
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0)?;

        let mut answers = Vec::new();
        let mut consistent = true;
        loop {
            let (datagram, _) = self.socket.recv_from_full()?;
            let mut rest = &datagram[..];
            while !rest.is_empty() {
                let raw = NetlinkBuffer::new_checked(rest).map_err(io::Error::other)?;
                let this = rest;
                rest = rest.get((raw.length() as usize).next_multiple_of(4)..).unwrap_or_default();
                // This answer is left over from a request that failed halfway.
                if raw.sequence_number() != self.sequence {
                    continue;
                }
                consistent &= raw.flags() & NLM_F_DUMP_INTR == 0;
                let answer = match NetlinkMessage::<T>::deserialize(this) {
                    Ok(answer) => answer,
                    // An entry that cannot be parsed, such as a link whose alias is not UTF-8, must
                    // not hide the others.
                    Err(_) if flags == NLM_F_DUMP && raw.message_type() > NLMSG_OVERRUN => continue,
                    Err(error) => return Err(io::Error::other(error.to_string())),
                };
                match answer.payload {
                    NetlinkPayload::InnerMessage(inner) => answers.push(inner),
                    NetlinkPayload::Error(error) if error.code.is_some() => {
                        return Err(error.to_io());
                    }
                    NetlinkPayload::Done(done) if done.code < 0 => {
                        return Err(io::Error::from_raw_os_error(-done.code));
                    }
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) if consistent => {
                        return Ok(answers);
                    }
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => {
                        return Err(io::ErrorKind::Interrupted.into());
                    }
                    _ => {}
                }
            }
        }
    }
}
