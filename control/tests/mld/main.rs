//! MLD routers and listeners that exchange real frames on a virtual clock.
//!
//! A test named `mld_1_2_m_…` is part M of test 1.2 in the IPv6 Ready MLDv2
//! interoperability suite, and runs with the RFC's default timers.

mod addresses;
mod compatibility;
mod election;
mod link;
mod listener;
mod model;
mod net;
mod proxy;
mod queries;
mod sources;
mod suite;
