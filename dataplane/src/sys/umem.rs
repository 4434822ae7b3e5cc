//! A worker's packet buffers.
//!
//! All of a worker's sockets use the same memory, so a frame goes from one port
//! to another without a copy. Each socket registers that memory for itself,
//! rather than with `XDP_SHARED_UMEM`, which would force one mode on all ports
//! (zero-copy or copy) and tie them to the life of the first.
//!
//! A chunk is free, or is a [`Chunk`] that the worker owns, or is lent to one socket. `Chunk`
//! cannot be copied, so its owner may write to it.

use std::io;
use std::ops::{Deref, DerefMut};
use std::ptr::NonNull;

use memmap2::{MmapOptions, MmapRaw};

pub const CHUNK_SIZE: usize = 2048;
/// The offset of a frame in a chunk, for both the kernel and the workers.
pub const FRAME_START: usize = CHUNK_SIZE - bpf::MAX_XSK_FRAME;

/// Names a socket among those of one worker.
pub type SocketId = u16;
const NOT_LENT: SocketId = SocketId::MAX;

/// A worker's buffer memory. It is never unmapped, since a driver may still be writing to it.
#[derive(Clone, Copy)]
pub struct Area(&'static MmapRaw);

impl Area {
    pub fn address(self) -> u64 {
        self.0.as_ptr() as u64
    }

    pub fn bytes(self) -> usize {
        self.0.len()
    }
}

pub struct Chunk {
    bytes: NonNull<[u8; CHUNK_SIZE]>,
    index: u32,
}

impl Deref for Chunk {
    type Target = [u8; CHUNK_SIZE];

    #[inline]
    fn deref(&self) -> &Self::Target {
        // SAFETY: the area is never unmapped, and nobody else has this chunk.
        unsafe { self.bytes.as_ref() }
    }
}

impl DerefMut for Chunk {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        // SAFETY: the area is never unmapped, and nobody else has this chunk.
        unsafe { self.bytes.as_mut() }
    }
}

pub struct Umem {
    area: Area,
    free: Vec<u32>,
    lent_to_socket: Vec<SocketId>,
    /// The chunks of closed sockets, until the kernel is known to have released them.
    quarantined: Vec<u32>,
    /// The number of chunks that a driver never released. They are not used again.
    abandoned: usize,
}

impl Umem {
    pub fn new(chunks: usize) -> io::Result<Self> {
        let mapping = MmapOptions::new().len(chunks * CHUNK_SIZE).map_anon()?.into();
        Ok(Self {
            area: Area(Box::leak(Box::new(mapping))),
            free: (0..chunks as u32).rev().collect(),
            lent_to_socket: vec![NOT_LENT; chunks],
            quarantined: Vec::new(),
            abandoned: 0,
        })
    }

    pub fn area(&self) -> Area {
        self.area
    }

    pub fn chunks(&self) -> usize {
        self.lent_to_socket.len()
    }

    /// The number of chunks that are free, quarantined or abandoned.
    pub fn unused(&self) -> usize {
        self.free.len() + self.quarantined.len() + self.abandoned
    }

    #[inline]
    pub fn take(&mut self) -> Option<Chunk> {
        self.free.pop().map(|index| self.chunk(index))
    }

    #[inline]
    pub fn put(&mut self, chunk: Chunk) {
        self.free.push(chunk.index);
    }

    /// Returns the chunk's address, for one of the socket's rings.
    #[inline]
    pub(super) fn lend(&mut self, chunk: Chunk, socket_id: SocketId) -> u64 {
        self.lent_to_socket[chunk.index as usize] = socket_id;
        u64::from(chunk.index) * CHUNK_SIZE as u64
    }

    /// Takes back the chunk at an address from one of the socket's rings.
    #[inline]
    pub(super) fn take_back(&mut self, address: u64, socket_id: SocketId) -> Chunk {
        let index = address as usize / CHUNK_SIZE;
        let lent_to = std::mem::replace(&mut self.lent_to_socket[index], NOT_LENT);
        assert_eq!(lent_to, socket_id, "the kernel returned a buffer that it did not have");
        self.chunk(index as u32)
    }

    pub(super) fn quarantine(&mut self, socket_id: SocketId) {
        for (index, lent_to) in (0..).zip(&mut self.lent_to_socket) {
            if *lent_to == socket_id {
                *lent_to = NOT_LENT;
                self.quarantined.push(index);
            }
        }
    }

    /// Frees the quarantined chunks if the kernel has released them, or else abandons them.
    pub fn end_quarantine(&mut self, is_released: bool) {
        if is_released {
            self.free.append(&mut self.quarantined);
        }
        self.abandoned += std::mem::take(&mut self.quarantined).len();
    }

    #[inline]
    fn chunk(&self, index: u32) -> Chunk {
        let start = self.area.0.as_mut_ptr().wrapping_add(index as usize * CHUNK_SIZE);
        Chunk { bytes: NonNull::new(start.cast()).expect("a mapping is not at address 0"), index }
    }
}
