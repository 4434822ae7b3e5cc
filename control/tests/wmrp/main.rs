//! WMRP nodes joined by links on a virtual clock, exchanging real frames.

mod addresses;
mod admission;
mod lan;
mod links;
mod mesh;
mod mtu;
mod multicast;
mod routing;
mod terminals;
