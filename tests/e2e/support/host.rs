//! Sockets and commands inside a host's namespace.

use std::fmt::Display;
use std::io::Write;
use std::net::{TcpListener, TcpStream, ToSocketAddrs, UdpSocket};

use lab::Host;
use serde_json::Value;

use super::{Net, TIMEOUT, shell};

/// The default address of the daemon's HTTP listener.
pub const HTTP_ADDRESS: &str = "127.0.0.1:4660";

#[track_caller]
pub fn udp_socket(host: &Host, address: impl ToSocketAddrs + Send) -> UdpSocket {
    host.enter(|| Ok(UdpSocket::bind(address)?)).unwrap()
}

/// A UDP socket whose reads fail after [`TIMEOUT`].
#[track_caller]
pub fn udp_receiver(host: &Host, address: impl ToSocketAddrs + Send) -> UdpSocket {
    let socket = udp_socket(host, address);
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

pub fn tcp_connect(host: &Host, address: &str) -> anyhow::Result<TcpStream> {
    let stream = host.enter(|| Ok(TcpStream::connect(address)?))?;
    stream.set_read_timeout(Some(TIMEOUT))?;
    Ok(stream)
}

/// Connects to `address`, which `to` holds. Returns the client's end and the server's.
pub fn tcp_pair(from: &Host, to: &Host, address: &str) -> (TcpStream, TcpStream) {
    let listener = to.enter(|| Ok(TcpListener::bind(address)?)).unwrap();
    let client = tcp_connect(from, address).unwrap();
    let (server, _) = listener.accept().unwrap();
    server.set_read_timeout(Some(TIMEOUT)).unwrap();
    (client, server)
}

/// Sends a raw HTTP request, and returns the whole response.
pub fn http_exchange(host: &Host, address: &str, request: &str) -> String {
    let mut stream = tcp_connect(host, address).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    std::io::read_to_string(stream).unwrap()
}

/// Fetches the metrics of the host's daemon.
pub fn scrape(host: &Host) -> String {
    host.run(&format!("curl --fail --silent --noproxy * http://{HTTP_ADDRESS}/metrics")).unwrap()
}

/// Whether one echo request is answered within a second.
pub fn can_ping(host: &Host, address: impl Display) -> bool {
    host.run(&format!("ping -c 1 -W 1 {address}")).is_ok()
}

/// An interface's details, as `ip` prints them in JSON.
pub fn link_details(host: &Host, port: &str) -> Value {
    let links = host.ip(&format!("-details -json link show {port}")).unwrap();
    serde_json::from_str::<Value>(&links).unwrap()[0].take()
}

/// Attaches another tool's XDP program to a port. It is named `firewall`, and passes every frame.
pub fn attach_foreign_xdp(net: &Net, host: &Host, port: &str) {
    let program = r#"__attribute__((section("xdp"))) int firewall(void *frame) { return 2; }"#;
    let source = net.write("firewall.c", program).display().to_string();
    shell(host, &format!("clang -target bpf -O2 -c {source} -o {source}.o")).unwrap();
    host.ip(&format!("link set {port} xdp object {source}.o section xdp")).unwrap();
}

/// A counter of a port's root qdisc.
pub fn qdisc_count(host: &Host, port: &str, counter: &str) -> u64 {
    let qdiscs = host.run(&format!("tc -s -json qdisc show dev {port} root")).unwrap();
    serde_json::from_str::<Value>(&qdiscs).unwrap()[0][counter].as_u64().unwrap()
}
