//! The forwarding pipeline by itself, and against the XDP program.

mod access;
mod differential;
mod frames;
mod generate;
mod lookup;
mod mss;
mod node;
mod paths;
mod pipeline;
mod qos;
mod routing;
mod streams;
mod trunks;
