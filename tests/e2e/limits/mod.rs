//! Full tables and floods. Each must be refused and counted, while traffic goes on and adjacencies stay up.

mod floods;
mod mesh;
mod rig;
mod routing;
