//! The forwarding pipeline by itself, and against the XDP program.

mod access;
mod differential;
mod frames;
mod lookup;
mod node;
mod paths;
mod pipeline;
mod routing;
mod streams;
