//! Whether an access point relays frames between its stations, which hostapd's `ap_isolate` ends.
//!
//! nl80211 can set this but not read it. mac80211 shows it in debugfs, on kernels that were built for
//! that. Otherwise the best evidence is the configuration file of the running hostapd.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use fib::Radio;

/// mac80211's `IEEE80211_SDATA_DONT_BRIDGE_PACKETS`.
const ISOLATES_STATIONS: u32 = 1 << 3;
/// A larger file among hostapd's arguments is its log, and not its configuration.
const MAX_FILE_LEN: u64 = 1 << 20;

/// `None` if neither the kernel nor hostapd's configuration shows it.
pub(crate) fn relays(interface: &str, radio: Radio) -> Option<bool> {
    by_debugfs(interface, radio).or_else(|| {
        fs::read_dir("/proc").ok()?.flatten().find_map(|it| by_process(interface, &it.path()))
    })
}

fn by_debugfs(interface: &str, radio: Radio) -> Option<bool> {
    let path = format!("/sys/kernel/debug/ieee80211/phy{}/netdev:{interface}/flags", radio.phy?);
    let text = fs::read_to_string(path).ok()?;
    let flags = u32::from_str_radix(text.trim().trim_start_matches("0x"), 16).ok()?;
    Some(flags & ISOLATES_STATIONS == 0)
}

/// `None` unless the process is a hostapd of this network namespace that serves the interface.
fn by_process(interface: &str, process: &Path) -> Option<bool> {
    let namespace = |of: &Path| fs::read_link(of.join("ns/net")).ok();
    if fs::read(process.join("comm")).ok()? != b"hostapd\n"
        || namespace(process)? != namespace(Path::new("/proc/thread-self"))?
    {
        return None;
    }
    let arguments = fs::read(process.join("cmdline")).ok()?;
    arguments.split(|byte| *byte == 0).skip(1).find_map(|argument| {
        let path = match argument.strip_prefix(b"/") {
            Some(absolute) => process.join("root").join(OsStr::from_bytes(absolute)),
            None => process.join("cwd").join(OsStr::from_bytes(argument)),
        };
        fs::metadata(&path).ok().filter(|it| it.is_file() && it.len() <= MAX_FILE_LEN)?;
        by_configuration(interface, &String::from_utf8_lossy(&fs::read(path).ok()?))
    })
}

/// The file's first section is for its `interface`, and each `bss` line starts one for another interface.
fn by_configuration(interface: &str, text: &str) -> Option<bool> {
    let settings: Vec<(&str, &str)> = text.lines().filter_map(|it| it.split_once('=')).collect();
    let mut sections = settings.chunk_by(|_, (key, _)| *key != "bss");
    let names = [("interface", interface), ("bss", interface)];
    let section = sections.find(|it| names.iter().any(|name| it.contains(name)))?;
    let isolates = section.iter().rfind(|(key, _)| *key == "ap_isolate");
    Some(isolates.is_none_or(|(_, value)| value.trim() == "0"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_section_of_a_configuration_relays_unless_it_isolates() {
        let text = "ap_isolate=1\ninterface=wlan0\n\
                    bss=guests\n#ap_isolate=1\n\
                    bss=staff\nap_isolate=1\nap_isolate=0\n";
        assert_eq!(
            ["wlan0", "guests", "staff", "wlan1"].map(|name| by_configuration(name, text)),
            [Some(false), Some(true), Some(true), None]
        );
    }
}
