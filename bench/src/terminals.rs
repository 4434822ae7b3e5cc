//! Ten thousand terminals, half at each end of a row of nodes, and the flows between them.

use std::net::Ipv6Addr;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use lab::Tap;
use wire::Mac;

use crate::frames::{self, Head};
use crate::programs::DESTINATIONS;
use crate::rig::{OUT, Rig, SOURCE};

const AT_EACH_END: u16 = 5_000;
const WEST_END: u8 = 1;
const EAST_END: u8 = 2;
/// How every terminal's address starts when it is printed.
const PREFIX: &str = "02:be:00:";
/// The learning frames that are sent between pauses. This many fit in a veth's ring.
const BURST: u16 = 100;

fn mac(end: u8, number: u16) -> Mac {
    let [high, low] = number.to_be_bytes();
    Mac([0x02, 0xbe, 0x00, end, high, low])
}

/// A frame from a terminal in the west to one in the east, which must arrive unchanged.
pub fn heads() -> [Head; 2] {
    let head = Head::ipv6(mac(EAST_END, 0), mac(WEST_END, 0), SOURCE, 64).with_many_terminals();
    [head.clone(), head]
}

/// The IPv6 destination of each flow. Its last four bytes are the numbers of two random terminals.
pub fn flows() -> Vec<Ipv6Addr> {
    let mut random = fastrand::Rng::with_seed(5);
    let mut terminal = || random.u16(..AT_EACH_END);
    (0..DESTINATIONS)
        .map(|flow| Ipv6Addr::new(0xfd00, 1, 0, 0, 0, flow as u16, terminal(), terminal()))
        .collect()
}

/// Sends a broadcast from every terminal, until the first and the last node have learned them all.
/// `table` returns the text of a node's table of terminals.
pub fn send_learning_frames(rig: &Rig, table: impl Fn(usize) -> Result<String>) -> Result<()> {
    let ends =
        [(WEST_END, Tap::open(&rig.tester, OUT)?), (EAST_END, Tap::open(&rig.tester, &rig.back)?)];
    let try_once = || -> Result<usize> {
        for number in 0..AT_EACH_END {
            for (end, port) in &ends {
                port.send(&frames::learning_frame(mac(*end, number)))?;
            }
            if number % BURST == 0 {
                thread::sleep(Duration::from_millis(5));
            }
        }
        let known = |node| table(node).map(|text| text.matches(PREFIX).count());
        Ok(known(0)?.min(known(rig.nodes.len() - 1)?))
    };
    let all = 2 * usize::from(AT_EACH_END);
    let mut known = 0;
    lab::wait_for("the terminals to be learned", Duration::from_secs(60), || match try_once() {
        Ok(count) => {
            known = count;
            (known >= all).then_some(Ok(()))
        }
        Err(error) => Some(Err(error)),
    })
    .with_context(|| format!("a node knows only {known} of {all} terminals"))?
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;
    use crate::frames::SMALLEST;

    #[test]
    fn the_flows_differ_and_use_every_terminal() {
        let [head, _] = heads();
        let frames: BTreeSet<Vec<u8>> =
            flows().into_iter().map(|flow| head.frame(flow, SMALLEST)).collect();
        let used: BTreeSet<&[u8]> = frames.iter().flat_map(|it| [&it[..6], &it[6..12]]).collect();
        assert_eq!((frames.len(), used.len()), (DESTINATIONS, 10_000));
    }
}
