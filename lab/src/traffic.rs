//! Traffic between hosts, made with ordinary sockets and checked on arrival.

use std::io::{Read, Write};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};

use crate::Host;

const TIMEOUT: Duration = Duration::from_secs(20);
const STREAM_TIMEOUT: Duration = Duration::from_secs(60);
const STREAM_INTERVAL: Duration = Duration::from_millis(1);
/// How long a stream runs before the event, and after it has resumed.
const STREAM_MARGIN: Duration = Duration::from_millis(300);
/// The fewest datagrams in that margin. The last datagram has as many intervals to arrive.
const MIN_MARGIN: u32 = 20;

/// Sends `bytes` over TCP to `address`, which `to` holds. Returns bits per second.
pub fn transfer(from: &Host, to: &Host, address: IpAddr, bytes: usize) -> Result<f64> {
    // A prime length, so that a lost or swapped segment cannot go unseen.
    let block: Vec<u8> =
        (0..65_521u32).map(|n| (n.wrapping_mul(0x9e37_79b9) >> 24) as u8).collect();
    let lengths = || (0..bytes).step_by(block.len()).map(|done| block.len().min(bytes - done));
    let listener = to.enter(|| Ok(TcpListener::bind((address, 0))?))?;
    let target = listener.local_addr()?;
    let connection = from.enter(|| Ok(TcpStream::connect_timeout(&target, TIMEOUT)?));
    let mut sender =
        connection.with_context(|| format!("cannot connect from {} to {address}", from.name()))?;
    // The handshake's last packet may be lost, and the first data then stands in for it.
    socket2::SockRef::from(&listener).set_read_timeout(Some(TIMEOUT))?;
    sender.set_write_timeout(Some(TIMEOUT))?;

    let started = Instant::now();
    thread::scope(|scope| {
        scope.spawn(|| lengths().try_for_each(|len| sender.write_all(&block[..len])));
        let (mut receiver, _) = listener.accept()?;
        receiver.set_read_timeout(Some(TIMEOUT))?;
        let mut received = vec![0; block.len()];
        lengths().try_for_each(|len| {
            receiver
                .read_exact(&mut received[..len])
                .with_context(|| format!("the transfer to {address} stalled"))?;
            ensure!(received[..len] == block[..len], "the data to {address} arrived damaged");
            Ok(())
        })
    })?;
    Ok(bytes as f64 * 8.0 / started.elapsed().as_secs_f64())
}

/// The loss and the gaps of a stream.
#[derive(Clone, Copy, Debug)]
pub struct Stream {
    pub sent: u32,
    pub lost: u32,
    pub longest_gap: Duration,
    /// The time from the end of the event to the next datagram.
    pub resumed_after: Duration,
}

/// Sends a datagram every millisecond, calls `event` part way, and goes on until the stream has recovered.
pub fn stream(
    from: &Host,
    to: &Host,
    address: IpAddr,
    event: impl FnOnce() -> Result<()> + Send,
) -> Result<Stream> {
    paced_stream(STREAM_INTERVAL, from, to, address, event)
}

/// Like [`stream`], with another time between datagrams.
pub fn paced_stream(
    interval: Duration,
    from: &Host,
    to: &Host,
    address: IpAddr,
    event: impl FnOnce() -> Result<()> + Send,
) -> Result<Stream> {
    let margin = MIN_MARGIN.max(STREAM_MARGIN.div_duration_f64(interval).round() as u32);
    let any = if address.is_ipv4() {
        IpAddr::from(Ipv4Addr::UNSPECIFIED)
    } else {
        Ipv6Addr::UNSPECIFIED.into()
    };
    let receiver = to.enter(|| Ok(UdpSocket::bind((address, 0))?))?;
    let sender = from.enter(|| Ok(UdpSocket::bind((any, 0))?))?;
    let target: SocketAddr = receiver.local_addr()?;
    receiver.set_nonblocking(true)?;

    thread::scope(|scope| {
        let mut event = Some(event);
        let mut running = None;
        let (mut sent, mut since_event) = (0, 0);
        let mut arrivals = Vec::new();
        let started = Instant::now();
        while since_event < margin {
            ensure!(
                started.elapsed() < STREAM_TIMEOUT,
                "the stream to {address} stopped, after {} packets",
                arrivals.len()
            );
            sender.send_to(&[0; 18], target)?;
            sent += 1;
            thread::sleep((started + interval * sent) - Instant::now());
            while receiver.recv(&mut [0; 18]).is_ok() {
                arrivals.push(Instant::now());
                since_event +=
                    u32::from(running.as_ref().is_some_and(thread::ScopedJoinHandle::is_finished));
            }
            if let Some(event) = event.take_if(|_| arrivals.len() as u32 >= margin) {
                running = Some(scope.spawn(|| event().map(|()| Instant::now())));
            }
        }
        let mut late = 0;
        // A datagram that was really lost makes this wait run out.
        let _ = crate::wait_until("the last datagrams", interval * MIN_MARGIN, || {
            late += std::iter::from_fn(|| receiver.recv(&mut [0; 18]).ok()).count();
            arrivals.len() + late >= sent as usize
        });
        let ended = running
            .context("the event never ran")?
            .join()
            .unwrap_or_else(|panic| std::panic::resume_unwind(panic))?;
        Ok(Stream {
            sent,
            lost: sent.saturating_sub((arrivals.len() + late) as u32),
            longest_gap: arrivals
                .windows(2)
                .map(|pair| pair[1] - pair[0])
                .max()
                .unwrap_or_default(),
            resumed_after: arrivals
                .iter()
                .find(|at| **at > ended)
                .map_or(Duration::ZERO, |at| *at - ended),
        })
    })
}
