//! The forwarding pipeline by itself, and against the XDP program.

mod differential;
mod frames;
mod node;
mod pipeline;
