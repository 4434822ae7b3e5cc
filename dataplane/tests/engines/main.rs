//! The forwarding pipeline by itself, and against the XDP program.

mod differential;
mod frames;
mod lookup;
mod node;
mod pipeline;
mod routing;
