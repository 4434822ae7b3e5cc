//! A virtual machine on a tap. The guest tests run this file too.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener};

use lab::VirtualCard;
use socket2::{Domain, Socket, Type};

use crate::support::*;

fn resent_segments(station: &Station) -> u64 {
    let counters = station.host.run("cat /proc/net/snmp").unwrap();
    let lines = counters.lines().filter(|it| it.starts_with("Tcp:"));
    let rows: Vec<Vec<&str>> = lines.map(|it| it.split(' ').collect()).collect();
    rows[1][rows[0].iter().position(|name| *name == "RetransSegs").unwrap()].parse().unwrap()
}

/// Writes once on a new connection, so that TCP hands the data to the card as one packet.
fn write_once(from: &Station, to: &Station, mss: u32, len: usize) {
    let listener = to.host.enter(|| Ok(TcpListener::bind(SocketAddr::new(to.v4(), 0))?)).unwrap();
    let mut sender =
        from.host.enter(|| Ok(Socket::new(Domain::IPV4, Type::STREAM, None)?)).unwrap();
    sender.set_tcp_mss(mss).unwrap();
    sender.connect_timeout(&listener.local_addr().unwrap().into(), TIMEOUT).unwrap();
    let (mut receiver, _) = listener.accept().unwrap();
    receiver.set_read_timeout(Some(TIMEOUT)).unwrap();
    let sent: Vec<u8> = (0..len).map(|_| fastrand::u8(..)).collect();
    sender.write_all(&sent).unwrap();
    let mut received = vec![0; len];
    receiver.read_exact(&mut received).unwrap();
    assert!(received == sent, "{len} bytes with an MSS of {mss} arrived damaged");
}

#[test]
fn offloaded_tcp_of_every_size_arrives_at_the_first_try() {
    let mut net = Net::new("xdp");
    let [west, east] = &net.line(&[9000]);
    let host = net.host("vm");
    let _card = VirtualCard::new((&west.host, "lan"), (&host, "eth0")).unwrap();
    let (machine, far) = (Station::on(host, 1), net.terminal_at(2, east));
    west.wait_for_port("lan");
    machine.host.ip(&format!("address add {}/24 dev eth0", machine.v4())).unwrap();
    // On a busy test machine, only a real loss may cause a segment to be sent again.
    machine.host.ip("route change 10.0.0.0/24 dev eth0 rto_min 5s").unwrap();
    machine.host.sysctl("ipv4/tcp_early_retrans", "0").unwrap();
    machine.ping(far.v4());
    write_once(&machine, &far, 1460, 1);

    let before = resent_segments(&machine);
    // With a small MSS, an offloaded packet is shorter than a full-size frame.
    for (mss, len) in [(1460, 1448), (1460, 1449), (1460, 1727), (1460, 5000), (536, 1000)] {
        write_once(&machine, &far, mss, len);
        assert_eq!(resent_segments(&machine), before, "{len} bytes with an MSS of {mss}");
    }
    assert_eq!(west.port("lan")["rx_path"], "af-xdp");
    assert_eq!(west.count("pushed", "xdp"), 0);
}
