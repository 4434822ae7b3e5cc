//! The lab's BIRD and FRR, against each other.

use std::time::Duration;

use rbridge_lab::{Bird, Frr, Lab, cable, wait_for};

#[test]
fn frr_installs_a_route_from_bird() -> anyhow::Result<()> {
    let mut lab = Lab::new("rbtest")?;
    let (a, b) = (lab.host("a")?, lab.host("b")?);
    cable((&a, "eth0"), (&b, "eth0"))?;
    let config = "router id 1; protocol device { scan time 1; }\n\
        protocol static { ipv6; route fd01::/16 blackhole; }\n\
        protocol rip ng { ipv6 { export all; }; interface \"eth0\" { update time 1; }; }";
    let bird = Bird::start(&lab, &a, config)?;
    let frr = Frr::start(&lab, &b, &[("ripngd", "router ripng\nnetwork eth0")])?;
    let installed = |prefix| {
        let probe = || b.ip("-6 route").ok().filter(|table| table.contains(prefix));
        wait_for(prefix, Duration::from_secs(60), probe)
    };
    installed("fd01::/16")?;
    assert!(frr.ask("ripngd", "show ipv6 ripng").contains("fd01::/16"));
    bird.configure(&config.replace("fd01", "fd02"))?;
    installed("fd02::/16")?;
    assert!(frr.configure("ripngd", "nonsense").is_err() && bird.configure("nonsense").is_err());
    Ok(())
}
