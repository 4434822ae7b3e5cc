//! What the process needs from the kernel, checked before anything is touched.

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

const CAP_IPC_LOCK: u32 = 14;
const CAP_SYS_ADMIN: u32 = 21;

/// Each capability's name, and the bits that grant it.
const NEEDED: [(&str, u64); 4] = [
    ("CAP_NET_ADMIN", 1 << 12),
    ("CAP_NET_RAW", 1 << 13),
    ("CAP_PERFMON", 1 << 38 | 1 << CAP_SYS_ADMIN),
    ("CAP_BPF", 1 << 39 | 1 << CAP_SYS_ADMIN),
];

/// Fails with the name of whatever is missing. `locked` is the bytes that AF_XDP will pin.
pub(crate) fn check(locked: u64) -> Result<()> {
    let status =
        std::fs::read_to_string("/proc/self/status").context("cannot read /proc/self/status")?;
    let held = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("CapEff:")?.trim(), 16).ok())
        .context("/proc/self/status lists no capabilities")?;
    let missing: Vec<&str> =
        NEEDED.iter().filter(|(_, bits)| held & bits == 0).map(|(name, _)| *name).collect();
    ensure!(
        missing.is_empty(),
        "rbridge lacks {}: run it as root, or grant that",
        missing.join(", ")
    );

    if held & 1 << CAP_IPC_LOCK == 0 {
        let (_, limit) = getrlimit(Resource::RLIMIT_MEMLOCK)?;
        setrlimit(Resource::RLIMIT_MEMLOCK, limit, limit)?;
        ensure!(
            limit >= locked,
            "packet buffers need {locked} bytes of locked memory, and the limit is {limit}: \
             raise it (ulimit -l, LimitMEMLOCK=) or grant CAP_IPC_LOCK"
        );
    }
    Ok(())
}
