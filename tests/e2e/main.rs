//! The real binary, in namespaces, with stock Linux hosts and Debian's tools as peers.
//! These tests need root and the packages that `make test` installs.

/// Makes a test for each engine out of a function that takes one.
macro_rules! on_both_engines {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn xdp() {
                super::$name("xdp");
            }

            #[test]
            fn af_xdp() {
                super::$name("af-xdp");
            }
        }
    )*};
}

mod addresses;
mod admission;
mod command;
mod compatibility;
mod forwarding;
mod lans;
mod limits;
mod link_mtu;
mod links;
mod loadng;
mod mss;
mod multicast;
mod observing;
mod operating;
mod ospf;
mod port_faults;
mod port_mtu;
mod ports;
mod qos;
mod queues;
mod rates;
mod refusals;
mod released;
mod ripng;
mod roaming;
mod routes;
mod routing;
mod streams;
mod support;
mod taps;
mod thesis;
mod workers;
