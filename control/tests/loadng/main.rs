//! LOADng routers on a virtual clock, judged by their messages and their routing sets.

mod discovery;
mod errors;
mod limits;
mod net;
mod suite;
