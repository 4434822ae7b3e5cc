//! Measuring rbridge beside the things that it competes with.
//!
//! A sender on one core is slower than the forwarders, so the load is a closed
//! loop: a [`tester`] checks and counts each frame that comes out of a [`rig`],
//! and sends it back in as the next. Every contender has its own rig. The
//! [`scenarios`] take turns among them, so that the machine's noise falls on all
//! alike, and the [`Report`] gives medians and ratios. [`zero_loss`] is an
//! open-loop generator for real cables. [`outage`] and [`saturation`] measure how
//! the mesh bears failures, moves and overload.

mod bare;
mod cables;
mod chart;
mod frames;
mod outage;
mod peers;
mod product;
mod programs;
mod report;
mod restart;
mod rig;
mod saturation;
mod scenarios;
pub mod table;
mod tcp;
mod terminals;
mod tester;
pub mod zero_loss;

pub use product::Product;
pub use report::Report;
pub use scenarios::{Options, SCENARIOS, run};
