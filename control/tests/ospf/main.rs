//! OSPFv3 routers joined on a virtual clock.

mod adjacency;
mod areas;
mod flooding;
mod limits;
mod net;
mod random;
mod reload;
mod suite;
