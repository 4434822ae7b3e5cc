//! Authenticating control frames, in the manner of RFC 8967.
//!
//! Each frame ends in a seal: a tag for each key, a number that is random for each run
//! of the sender, and a counter. A receiver trusts a run once the sender has answered a fresh
//! challenge, and from then on takes only rising counters. So an old frame is
//! refused even after either side has restarted, with no clock and nothing stored.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use fib::{DropReason, PortId};
use tracing::warn;
use wire::wmrp::{Kind, Message, Nonce, Seal};
use wire::{Mac, ethernet};

use super::config::HOLD;
use super::{Keys, Wmrp};

const CHALLENGE_GAP: Duration = Duration::from_millis(100);
const RESPONSE_GAP: Duration = Duration::from_millis(10);
const NONCE_LIFETIME: Duration = Duration::from_secs(6);
/// A station that has sent nothing fresh for this long is forgotten, and will be challenged again.
const PEER_LIFETIME: Duration = Duration::from_secs(60);
/// Frames recorded elsewhere in the mesh have good tags, so this bounds what they can cost a port.
const MAX_PEERS: usize = 4096;

/// A station that has, or replays, frames with good tags.
struct Peer {
    /// The last seal of the run that answered a challenge.
    trusted: Option<Seal>,
    /// The outstanding challenge, and when it expires.
    nonce: Option<(Nonce, Instant)>,
    challenge_at: Instant,
    respond_at: Instant,
    until: Instant,
}

#[derive(Default)]
pub(super) struct Admission {
    peers: BTreeMap<PortId, BTreeMap<Mac, Peer>>,
}

impl Admission {
    pub fn expire(&mut self, now: Instant) {
        self.peers.values_mut().for_each(|peers| peers.retain(|_, peer| now < peer.until));
    }
}

impl Wmrp {
    /// The messages of a frame that may be acted on.
    pub(super) fn admit<'a>(
        &mut self,
        now: Instant,
        port: PortId,
        header: ethernet::Header,
        frame: &'a [u8],
    ) -> Result<&'a [u8], DropReason> {
        let source = header.source;
        let payload = &frame[ethernet::HEADER_LEN..];
        if self.cx.config.keys.is_empty() {
            if Message::parse_all(payload).flatten().all(|it| it.header.key.kind != Kind::SEAL) {
                return Ok(payload);
            }
            if self.cx.may_warn(now) {
                warn!(
                    "{}: {source} is in a mesh that has a key: give this node the same key_file to join it",
                    self.cx.port_name(port)
                );
            }
            return Err(DropReason::Unauthenticated);
        }
        let Some((seal, messages)) = open(&self.cx.config.keys, frame) else {
            if self.cx.may_warn(now) {
                warn!(
                    "{}: {source} speaks WMRP without this mesh's key, and is ignored",
                    self.cx.port_name(port)
                );
            }
            return Err(DropReason::Unauthenticated);
        };
        let peers = self.admission.peers.entry(port).or_default();
        if peers.len() >= MAX_PEERS && !peers.contains_key(&source) {
            return Err(DropReason::TableFull);
        }
        let peer = peers.entry(source).or_insert(Peer {
            trusted: None,
            nonce: None,
            challenge_at: now,
            respond_at: now,
            until: now + NONCE_LIFETIME,
        });

        // Only the handshake is unicast. It needs no counter, and may overtake or lag behind the rest.
        let handshake = !header.destination.is_group();
        let mut answers = Vec::new();
        let trusted_now = handshake && peer.receive_handshake(now, seal, messages, &mut answers);
        let verdict = match peer.trusted.as_mut() {
            Some(last) if last.run == seal.run => {
                if !handshake && seal.counter <= last.counter {
                    return Err(DropReason::Replayed);
                } else if !handshake {
                    last.counter = seal.counter;
                    peer.until = now + PEER_LIFETIME;
                }
                Ok(if handshake { &[][..] } else { messages })
            }
            known => {
                let reason =
                    if known.is_some() { DropReason::Replayed } else { DropReason::NotNeighbor };
                if let Some(nonce) = peer.challenge(now, || self.cx.random.u128(..).to_be_bytes()) {
                    answers.push((Kind::CHALLENGE, nonce));
                }
                if handshake { Ok(&[][..]) } else { Err(reason) }
            }
        };
        if trusted_now || !answers.is_empty() {
            self.send_handshake(port, source, &answers);
            self.lans.expect_peer(now, port, trusted_now);
        }
        if trusted_now {
            self.cx.hello_soon(now, port);
        }
        verdict
    }

    fn send_handshake(&mut self, port: PortId, destination: Mac, messages: &[(Kind, Nonce)]) {
        if messages.is_empty() {
            return;
        }
        let mut frame = self.cx.begin_frame(port, destination);
        for (kind, body) in messages {
            self.cx.link_local(*kind, HOLD, body).emit(&mut frame);
        }
        self.cx.send_sealed(port, frame);
    }
}

impl Peer {
    /// Adds the responses to the peer's challenges to `answers`. Returns whether the peer has answered ours.
    fn receive_handshake(
        &mut self,
        now: Instant,
        seal: Seal,
        messages: &[u8],
        answers: &mut Vec<(Kind, Nonce)>,
    ) -> bool {
        let mut answered = false;
        for message in Message::parse_all(messages).map_while(Result::ok) {
            let Ok(nonce) = Nonce::try_from(message.body) else { continue };
            match message.header.key.kind {
                Kind::CHALLENGE if now >= self.respond_at => {
                    self.respond_at = now + RESPONSE_GAP;
                    answers.push((Kind::RESPONSE, nonce));
                }
                Kind::RESPONSE
                    if self
                        .nonce
                        .take_if(|(sent, until)| *sent == nonce && now < *until)
                        .is_some() =>
                {
                    let same_run = self.trusted.filter(|last| last.run == seal.run);
                    let counter = same_run.map_or(0, |last| last.counter).max(seal.counter);
                    self.trusted = Some(Seal { counter, ..seal });
                    self.until = now + PEER_LIFETIME;
                    answered = true;
                }
                _ => {}
            }
        }
        answered
    }

    /// An outstanding challenge is repeated, so that a slow answer to it still counts.
    fn challenge(&mut self, now: Instant, new_nonce: impl FnOnce() -> Nonce) -> Option<Nonce> {
        if now < self.challenge_at {
            return None;
        }
        self.challenge_at = now + CHALLENGE_GAP;
        self.nonce.take_if(|(_, until)| now >= *until);
        let (nonce, until) = *self.nonce.get_or_insert_with(|| (new_nonce(), now + NONCE_LIFETIME));
        self.until = self.until.max(until);
        Some(nonce)
    }
}

/// The seal and the messages before it, if the frame's seal is valid.
fn open<'a>(keys: &Keys, frame: &'a [u8]) -> Option<(Seal, &'a [u8])> {
    let payload = frame.get(ethernet::HEADER_LEN..)?;
    let mut len = 0;
    let message = Message::parse_all(payload).map_while(Result::ok).find(|message| {
        len += message.size();
        message.header.key.kind == Kind::SEAL
    })?;
    let (seal, tags) = Seal::parse(message.body).ok()?;
    let covered = &frame[..ethernet::HEADER_LEN + len - size_of_val(tags)];
    keys.verify(covered, tags).then(|| (seal, &payload[..len - message.size()]))
}
