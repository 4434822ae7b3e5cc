//! An AF_XDP socket on one queue of one interface.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use libc::SOL_XDP;
use socket2::{Domain, Socket, Type};
use zerocopy::FromBytes;

use super::ring::{self, Offsets, Ring};
use super::umem::{Area, CHUNK_SIZE, Chunk, SocketId, Umem};
use super::{bind, check, option, set_option};

/// The most chunks that a socket can hold in each direction.
pub const MAX_SHARE: u32 = ring::SIZE;

/// `struct xdp_desc`.
#[derive(Clone, Copy, FromBytes)]
#[repr(C)]
struct Descriptor {
    address: u64,
    len: u32,
    options: u32,
}

/// The part of a socket that any thread may use.
#[derive(Clone)]
pub struct Handle(Arc<Shared>);

struct Shared {
    socket: Socket,
    is_zero_copy: AtomicBool,
}

impl Handle {
    /// Binds to a queue, with zero-copy if that is asked for and the driver has it. Fails with
    /// `EBUSY` for a moment after another socket on the queue has closed, and may then be tried
    /// again.
    pub fn bind(&self, ifindex: u32, queue: u32, zero_copy: bool) -> io::Result<()> {
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: libc::XDP_USE_NEED_WAKEUP | if zero_copy { 0 } else { libc::XDP_COPY },
            sxdp_ifindex: ifindex,
            sxdp_queue_id: queue,
            sxdp_shared_umem_fd: 0,
        };
        bind(&self.0.socket, &address)?;
        let options = option::<u32>(&self.0.socket, SOL_XDP, libc::XDP_OPTIONS)?;
        self.0.is_zero_copy.store(options & libc::XDP_OPTIONS_ZEROCOPY != 0, Relaxed);
        Ok(())
    }

    /// Frames that the kernel dropped because it had no buffer or the ring was full. With zero-copy
    /// the card drops the first kind, and only `ethtool -S` shows them.
    pub fn overruns(&self) -> u64 {
        let statistics = option::<[u64; 6]>(&self.0.socket, SOL_XDP, libc::XDP_STATISTICS);
        statistics.map_or(0, |[no_buffer, _, _, ring_full, ..]| no_buffer + ring_full)
    }

    #[inline]
    pub fn is_zero_copy(&self) -> bool {
        self.0.is_zero_copy.load(Relaxed)
    }
}

impl AsFd for Handle {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.socket.as_fd()
    }
}

pub struct Xsk {
    handle: Handle,
    socket_id: SocketId,
    fill: Ring<u64>,
    rx: Ring<Descriptor>,
    tx: Ring<Descriptor>,
    completion: Ring<u64>,
    /// Chunks lent for receiving, and for sending.
    receiving: u32,
    sending: u32,
}

impl Xsk {
    /// [`unbound`](Self::unbound) and [`Handle::bind`] in one step.
    pub fn open(
        area: Area,
        ifindex: u32,
        queue: u32,
        socket_id: SocketId,
        zero_copy: bool,
    ) -> io::Result<Self> {
        let this = Self::unbound(area, socket_id)?;
        this.handle.bind(ifindex, queue, zero_copy)?;
        Ok(this)
    }

    /// Fails with `ENOBUFS` if the area exceeds the limit on locked memory.
    pub fn unbound(area: Area, socket_id: SocketId) -> io::Result<Self> {
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
        let registration = libc::xdp_umem_reg {
            addr: area.address(),
            len: area.bytes() as u64,
            chunk_size: CHUNK_SIZE as u32,
            headroom: 0,
            flags: 0,
            tx_metadata_len: 0,
        };
        set_option(&socket, SOL_XDP, libc::XDP_UMEM_REG, &registration)?;
        for ring in [
            libc::XDP_UMEM_FILL_RING,
            libc::XDP_UMEM_COMPLETION_RING,
            libc::XDP_RX_RING,
            libc::XDP_TX_RING,
        ] {
            set_option(&socket, SOL_XDP, ring, &ring::SIZE)?;
        }
        // In copy mode the send buffer limits the frames in flight. Make the ring the only limit.
        set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, &(ring::SIZE * 4096))?;

        let [rx, tx, fill, completion] =
            option::<[Offsets; 4]>(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        let fd = socket.as_raw_fd();
        let fill = Ring::map(fd, libc::XDP_UMEM_PGOFF_FILL_RING, fill)?;
        let rx = Ring::map(fd, libc::XDP_PGOFF_RX_RING as u64, rx)?;
        let tx = Ring::map(fd, libc::XDP_PGOFF_TX_RING as u64, tx)?;
        let completion = Ring::map(fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, completion)?;
        let handle = Handle(Arc::new(Shared { socket, is_zero_copy: AtomicBool::new(false) }));
        Ok(Self { handle, socket_id, fill, rx, tx, completion, receiving: 0, sending: 0 })
    }

    /// The number of chunks that are in the socket's rings, or that the kernel holds.
    pub fn borrowed(&self) -> usize {
        (self.receiving + self.sending) as usize
    }

    pub fn handle(&self) -> &Handle {
        &self.handle
    }

    /// A chunk, and where the frame lies in it. Call [`refill`](Self::refill) after a batch.
    #[inline]
    pub fn receive(&mut self, umem: &mut Umem) -> Option<(Chunk, Range<usize>)> {
        let Descriptor { address, len, .. } = self.rx.pop()?;
        self.receiving -= 1;
        let start = address as usize % CHUNK_SIZE;
        Some((umem.take_back(address, self.socket_id), start..start + len as usize))
    }

    /// Lends the kernel chunks to receive into, until it has `share` of them.
    #[inline]
    pub fn refill(&mut self, umem: &mut Umem, share: u32) {
        self.rx.release();
        if self.receiving < share.min(MAX_SHARE) {
            while self.receiving < share.min(MAX_SHARE)
                && self.fill.has_room()
                && let Some(chunk) = umem.take()
            {
                self.fill.push(umem.lend(chunk, self.socket_id));
                self.receiving += 1;
            }
            self.fill.submit();
        }
        // Check every round: the driver may ask for a wakeup after the last buffer was lent.
        if self.handle.is_zero_copy() && self.fill.needs_wakeup() && self.fill.unread() > 0 {
            let _ = self.handle.0.socket.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
        }
    }

    /// Queues a frame for [`flush`](Self::flush), unless `share` frames are on their way out.
    #[inline]
    pub fn send(&mut self, umem: &mut Umem, share: u32, chunk: Chunk, frame: Range<usize>) -> bool {
        let share = share.min(MAX_SHARE);
        if self.sending >= share || !self.tx.has_room() {
            self.flush(umem);
            if self.sending >= share || !self.tx.has_room() {
                umem.put(chunk);
                return false;
            }
        }
        let address = umem.lend(chunk, self.socket_id) + frame.start as u64;
        self.tx.push(Descriptor { address, len: frame.len() as u32, options: 0 });
        self.sending += 1;
        true
    }

    /// Sends the queued frames and frees the completed ones. Returns true if frames remain unsent.
    #[inline]
    pub fn flush(&mut self, umem: &mut Umem) -> bool {
        if self.sending == 0 {
            return false;
        }
        self.tx.submit();
        let unfinished = self.kick_until_drained();
        while let Some(address) = self.completion.pop() {
            let chunk = umem.take_back(address, self.socket_id);
            umem.put(chunk);
            self.sending -= 1;
        }
        self.completion.release();
        unfinished
    }

    /// Wakes the kernel until the transmit ring is empty. In copy mode one call sends 32 frames at
    /// most. A driver with zero-copy continues by itself.
    fn kick_until_drained(&mut self) -> bool {
        let zero_copy = self.handle.is_zero_copy();
        let mut unread = self.tx.unread();
        while unread > 0 && (!zero_copy || self.tx.needs_wakeup()) {
            // SAFETY: no buffer is passed.
            let sent = unsafe {
                libc::send(
                    self.handle.0.socket.as_raw_fd(),
                    std::ptr::null(),
                    0,
                    libc::MSG_DONTWAIT,
                )
            };
            let gone = check(sent).is_err_and(|error| {
                matches!(error.raw_os_error(), Some(libc::ENETDOWN | libc::ENXIO))
            });
            let before = std::mem::replace(&mut unread, self.tx.unread());
            if gone || zero_copy || unread == before {
                return !gone && unread > 0;
            }
        }
        unread > 0
    }

    /// Quarantines the chunks that the kernel holds, before the socket closes.
    pub fn quarantine_chunks(&self, umem: &mut Umem) {
        umem.quarantine(self.socket_id);
    }
}
