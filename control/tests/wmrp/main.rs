//! WMRP nodes joined by links on a virtual clock, exchanging real frames.

mod addresses;
mod admission;
mod costs;
mod lan;
mod links;
mod lossy;
mod mesh;
mod mtu;
mod multicast;
mod radio;
mod routing;
mod stations;
mod terminals;
