//! The read-only HTTP listener: Prometheus metrics, and a page with a live map.
//!
//! A connection carries one request and has a thread to itself. When there are too many the
//! oldest is closed, so clients that say nothing cannot lock the others out. All answers come
//! from one shared snapshot of the `show` tables, so clients cannot load the protocols' threads.

pub mod exchange;
mod metrics;
mod routes;
mod snapshot;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use socket2::{Domain, SockRef, Socket, Type};
use tracing::{info, warn};

use crate::config::Http;
use crate::socket::Answer;
use snapshot::Cache;

const MAX_CONNECTIONS: usize = 32;
const BACKLOG: i32 = 128;

/// The listener stops when this is dropped.
pub struct Listener(Arc<TcpListener>);

impl Listener {
    pub fn start(config: &Http, answer: Arc<Answer>) -> Result<Self> {
        let address = config.listen.0;
        let failure = || format!("http.listen: cannot use {address}");
        let (socket, is_assigned) = bind(address).with_context(failure)?;
        socket.listen(BACKLOG).with_context(failure)?;
        let this = Self(Arc::new(socket.into()));
        let listener = this.0.clone();
        let cache = Arc::new(Cache::new(answer));
        thread::Builder::new().name("http".into()).spawn(move || serve(&listener, &cache))?;
        if is_assigned {
            info!("the map and /metrics are at http://{address}/");
        } else {
            warn!("http.listen: this host has no address {}; waiting for it", address.ip());
        }
        Ok(this)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // This frees the port at once, and ends the thread's `accept`.
        let _ = SockRef::from(&*self.0).shutdown(Shutdown::Both);
    }
}

/// Also returns whether the host has the address. The mesh interface gets its address only later.
pub fn bind(address: SocketAddr) -> io::Result<(Socket, bool)> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    match socket.bind(&address.into()) {
        Err(error) if error.kind() == ErrorKind::AddrNotAvailable => {
            // This option applies to IPv6 too.
            socket.set_freebind_v4(true)?;
            socket.bind(&address.into()).map(|()| (socket, false))
        }
        result => result.map(|()| (socket, true)),
    }
}

fn serve(listener: &TcpListener, cache: &Arc<Cache>) {
    let mut open: VecDeque<(Weak<TcpStream>, JoinHandle<()>)> = VecDeque::new();
    for client in listener.incoming() {
        let client = match client {
            Ok(client) => Arc::new(client),
            Err(error) if error.kind() == ErrorKind::InvalidInput => return,
            // The process is probably out of descriptors. Sleeping avoids a busy loop.
            Err(_) => {
                thread::sleep(Duration::from_millis(100));
                continue;
            }
        };
        open.retain(|(_, thread)| !thread.is_finished());
        if open.len() == MAX_CONNECTIONS
            && let Some((oldest, thread)) = open.pop_front()
        {
            let _ = oldest.upgrade().map(|it| it.shutdown(Shutdown::Both));
            let _ = thread.join();
        }
        let watched = Arc::downgrade(&client);
        let cache = cache.clone();
        let thread = thread::Builder::new().name("http".into()).spawn(move || {
            // An error means that the client has left, so there is nobody to report it to.
            let _ = exchange::serve_client(&client, |path| routes::get(path, &cache));
        });
        open.extend(thread.map(|thread| (watched, thread)));
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};

    use super::*;

    #[test]
    fn dropping_it_frees_the_port_at_once_even_with_clients_on_it() {
        let mut lab = lab::Lab::new("rbt").unwrap();
        let host = lab.host("a").unwrap();
        let config = Http::default();
        host.enter(|| {
            let mut idle = Vec::new();
            for _ in 0..20 {
                let listener = Listener::start(&config, Arc::new(|_| anyhow::bail!("busy")))?;
                idle.push(TcpStream::connect(config.listen.0)?);
                let mut client = TcpStream::connect(config.listen.0)?;
                let mut text = String::new();
                client.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
                client.read_to_string(&mut text)?;
                assert!(text.starts_with("HTTP/1.1 503") && text.ends_with("busy\n"), "{text}");
                drop(listener);
                assert!(TcpStream::connect(config.listen.0).is_err());
            }
            Ok(())
        })
        .unwrap();
    }
}
