//! The IPv6 router on a virtual clock, judged by its FIB and by the frames that it sends.

mod advertisements;
mod demand;
mod neighbors;
mod rib;
mod rig;
