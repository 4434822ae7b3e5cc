//! RIPng routers, each with a real RIB, on a virtual clock with the RFC's timers.

mod input;
mod net;
mod network;
mod output;
mod reconfigure;
mod suite;
