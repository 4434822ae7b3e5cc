//! OSPFv3 routers joined on a virtual clock.

mod adjacency;
mod areas;
mod flooding;
mod net;
mod random;
mod suite;
