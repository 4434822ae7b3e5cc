//! The rows that describe ports: their state, their counters and their problems.

use serde::{Deserialize, Serialize};

use crate::config::Role;

words!(PortState { Absent, Failed, Up, Down });
words!(Duty from fib::Duty { Listening, Forwarding, Standby });
words!(XdpMode from dataplane::Mode { Native, Generic });
words!(Engine from dataplane::Engine { Xdp, AfXdp });
words!(TxWay { KernelQueue, Redirect, AfXdp });
words!(ProblemKind {
    Master,
    Tracepoints,
    Offloads,
    Upper,
    Program,
    Redirect,
    Transmit,
    Role,
    Forwarding,
    PowerSave,
    Relay,
    Stations
});
words!(Faces { Rbridges, Terminals, Both, Nothing });
words!(RadioMode {
    Station,
    FourAddressStation,
    AccessPoint,
    ApVlan,
    FourAddressApVlan,
    MeshPoint,
    Ibss,
    Unknown
});

/// The fields from `xdp_mode` to `tx_reason` are `None` unless the port is open.
#[derive(Serialize, Deserialize)]
pub struct PortRow {
    pub port: String,
    pub role: Role,
    pub state: PortState,
    pub duty: Option<Duty>,
    pub forwarder: Option<u32>,
    pub mac: Option<String>,
    pub mtu: Option<u16>,
    pub xdp_mode: Option<XdpMode>,
    pub queues: Option<usize>,
    pub zero_copy: Option<bool>,
    pub rx_path: Option<Engine>,
    pub tx_path: Option<Engine>,
    pub tx_way: Option<TxWay>,
    pub tx_reason: Option<String>,
    /// What the port works with now. `None` for a routed port, and for one without an interface.
    pub faces: Option<Faces>,
    pub radio_mode: Option<RadioMode>,
    pub channel_mhz: Option<u32>,
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct CounterRow {
    pub port: String,
    pub counter: String,
    pub xdp: u64,
    pub af_xdp: u64,
    pub control: u64,
}

impl CounterRow {
    pub fn total(&self) -> u64 {
        // XDP counts every frame that arrives, and the other engines count some of them again.
        if self.counter.starts_with("rx_") {
            self.xdp
        } else {
            self.xdp + self.af_xdp + self.control
        }
    }
}

/// Something that is wrong, and how the operator can fix it. `doctor` asks the daemon for these rows.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    /// `None` if the problem concerns the whole box.
    pub port: Option<String>,
    /// The check under which `doctor` lists the problem.
    pub check: ProblemKind,
    pub finding: String,
    pub fix: String,
}
