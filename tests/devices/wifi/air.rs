//! Simulated radios (`mac80211_hwsim`), and the programs that run them.
//!
//! Each radio is in some zones, which are the bits of a number. Two radios on one channel hear each
//! other if they share a zone. The air loses nothing, and carries every bit rate equally fast.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::Command;
use std::time::Duration;

use lab::{Host, Process, Signal, Tap};
use wire::Mac;

use crate::support::*;

/// The lines that give an access point WPA2. Every station of these tests knows the passphrase.
const WPA2: &str = "wpa=2\nwpa_key_mgmt=WPA-PSK\nrsn_pairwise=CCMP\nwpa_passphrase=only-a-test";
/// The driver adds this transmit power to a radio's `rx_rssi`.
const TX_POWER_DBM: i32 = 20;

/// Waits for a condition. The pauses leave the guest's one processor to the network.
#[track_caller]
pub fn wait(what: &str, condition: impl FnMut() -> bool) {
    until_with(3 * TIMEOUT, Duration::from_millis(200), what, condition);
}

fn run(line: &str) -> anyhow::Result<String> {
    lab::output(Command::new("sh").args(["-ec", line]))
}

/// The names in a folder, sorted.
fn names(folder: &str) -> Vec<String> {
    let entries = fs::read_dir(folder).unwrap().flatten();
    let mut names: Vec<String> = entries.map(|it| it.file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

/// A network with radios. A guest can have only one at a time.
pub struct Air {
    pub net: Net,
    /// The kernel's names for the radios that no host has yet, such as `phy3`.
    spare: Vec<String>,
}

impl Air {
    pub fn new(radios: usize) -> Self {
        guest::check_inside().unwrap();
        let load = format!("modprobe mac80211_hwsim radios={radios} support_p2p_device=0");
        run(&format!("{load}; udevadm settle")).unwrap();
        Self { net: Net::new("xdp"), spare: names("/sys/class/ieee80211") }
    }

    /// Gives a host a radio, whose interface is down and has this name.
    pub fn radio(&mut self, host: &Host, port: &str, zones: u64) -> Radio {
        let phy = self.spare.pop().expect("the air has too few radios");
        let interface = names(&format!("/sys/class/ieee80211/{phy}/device/net")).remove(0);
        let address = fs::read_to_string(format!("/sys/class/net/{interface}/address")).unwrap();
        run(&format!("iw phy {phy} set netns name {}", host.name())).unwrap();
        host.ip(&format!("link set dev {interface} name {port}")).unwrap();
        let folder = self.net.file(&phy);
        fs::create_dir(&folder).unwrap();
        let mac = address.trim().parse().unwrap();
        let radio = Radio { host: host.clone(), port: port.into(), mac, phy, folder };
        radio.move_to(zones);
        radio
    }

    /// A new host that sends nothing by itself, with a radio `wlan0`.
    pub fn host(&mut self, name: &str, zones: u64) -> Radio {
        let host = self.net.quiet_host(name);
        self.radio(&host, "wlan0", zones)
    }

    /// Like [`Self::host`], with the address 10.0.0.`number`.
    pub fn passenger(&mut self, number: u8, zones: u64) -> Radio {
        let radio = self.host(&format!("t{number}"), zones);
        radio.host.ip(&format!("address add 10.0.0.{number}/24 dev wlan0")).unwrap();
        radio
    }

    /// Captures every frame that any radio sends, with its radiotap and 802.11 headers.
    pub fn monitor(&mut self) -> Tap {
        let host = self.net.quiet_host("monitor");
        run(&format!("ip link set dev hwsim0 netns {} up", host.name())).unwrap();
        Tap::open(&host, "hwsim0").unwrap()
    }
}

impl Drop for Air {
    fn drop(&mut self) {
        let _ = run("rmmod mac80211_hwsim");
    }
}

#[derive(Clone)]
pub struct Radio {
    pub host: Host,
    pub port: String,
    pub mac: Mac,
    phy: String,
    /// For the files and the control socket of hostapd or wpa_supplicant.
    folder: PathBuf,
}

impl Radio {
    pub fn move_to(&self, zones: u64) {
        self.set("group", zones);
    }

    /// Sets how strongly the other radios hear this one, down to -80 dBm.
    pub fn set_signal(&self, dbm: i32) {
        // The file refuses a minus sign.
        self.set("rx_rssi", (dbm - TX_POWER_DBM).cast_unsigned());
    }

    fn set(&self, setting: &str, value: impl ToString) {
        let path = format!("/sys/kernel/debug/ieee80211/{}/hwsim/{setting}", self.phy);
        fs::write(path, value.to_string()).unwrap();
    }

    #[track_caller]
    pub fn iw(&self, arguments: &str) -> String {
        self.host.run(&format!("iw dev {} {arguments}", self.port)).unwrap()
    }

    /// Whether the kernel has this station in the radio's table.
    pub fn lists(&self, station: &Self) -> bool {
        self.iw("station dump").contains(&station.mac.to_string())
    }

    fn bring_up_as(&self, mode: &str) {
        self.iw(&format!("set type {mode}"));
        self.host.ip(&format!("link set dev {} up", self.port)).unwrap();
    }

    /// Joins an open 802.11s mesh, with the mesh's own forwarding off.
    pub fn join_mesh(&self) {
        self.bring_up_as("mp");
        self.iw("mesh join city freq 2412 HT20 mesh_fwding=0");
    }

    /// Like [`Self::join_mesh`], with 1 Mbit/s as the only bit rate.
    pub fn join_slow_mesh(&self) {
        self.bring_up_as("mp");
        self.iw("mesh join city freq 2412 NOHT basic-rates 1 mesh_fwding=0");
        self.iw("set bitrates legacy-2.4 1");
    }

    pub fn join_ibss(&self) {
        self.bring_up_as("ibss");
        self.iw("ibss join city 2412 HT20 fixed-freq 02:00:00:00:ff:ff");
    }

    /// Runs hostapd with WPA2 on channel 1 or 6, and waits until the access point is enabled.
    pub fn start_access_point(&self, channel: u8, more_lines: &str) -> Program {
        let radio = format!("interface={}\nhw_mode=g\nchannel={channel}", self.port);
        let config =
            format!("{radio}\nssid=city\nieee80211n=1\nwmm_enabled=1\n{WPA2}\n{more_lines}");
        let hostapd = self.start("hostapd", &config);
        wait("the access point", || self.ask("STATUS").contains("state=ENABLED"));
        hostapd
    }

    /// Runs wpa_supplicant, and waits until it has joined this access point.
    pub fn start_station(&self, access_point: &Self) -> Program {
        let network = format!("ssid=\"city\"\npsk=\"only-a-test\"\nbssid={}", access_point.mac);
        let config = format!("freq_list=2412 2437\nnetwork={{\n{network}\n}}");
        let supplicant = self.start(&format!("wpa_supplicant -i {} -c", self.port), &config);
        self.wait_until_joined(access_point);
        supplicant
    }

    fn start(&self, command: &str, config: &str) -> Program {
        let file = self.folder.join("config");
        fs::write(&file, format!("ctrl_interface={}\n{config}\n", self.folder.display())).unwrap();
        let mut line = self.host.command("stdbuf");
        line.arg("-oL").args(command.split(' ')).arg(file);
        Program(Process::spawn(&mut line, &self.folder.join("log")).unwrap())
    }

    /// Sends a command to the radio's hostapd or wpa_supplicant. The answer is empty if none runs.
    pub fn ask(&self, command: &str) -> String {
        let own = self.folder.join("client");
        let _ = fs::remove_file(&own);
        let socket = UnixDatagram::bind(own).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        let mut answer = [0; 4096];
        let sent = socket.send_to(command.as_bytes(), self.folder.join(&self.port));
        let len = sent.and_then(|_| socket.recv(&mut answer)).unwrap_or(0);
        String::from_utf8_lossy(&answer[..len]).into_owned()
    }

    #[track_caller]
    pub fn order(&self, command: &str) {
        assert_eq!(self.ask(command).trim(), "OK", "{command}");
    }

    #[track_caller]
    pub fn wait_until_joined(&self, access_point: &Self) {
        let lines = ["wpa_state=COMPLETED".into(), format!("bssid={}", access_point.mac)];
        wait("the station to join", || {
            let status = self.ask("STATUS");
            lines.iter().all(|line| status.contains(line))
        });
    }

    /// Scans until wpa_supplicant knows this access point, which it must before it can roam there.
    pub fn find(&self, access_point: &Self) {
        self.order("SET_NETWORK 0 bssid any");
        self.order("BSS_FLUSH 0");
        wait("a scan", || {
            let is_known = self.ask("SCAN_RESULTS").contains(&access_point.mac.to_string());
            if !is_known {
                self.ask("SCAN TYPE=ONLY");
            }
            is_known
        });
    }

    /// Moves the station to another access point. As with a real station, the old one is not told.
    #[track_caller]
    pub fn roam(&self, access_point: &Self) {
        self.order(&format!("ROAM {}", access_point.mac));
        self.wait_until_joined(access_point);
    }
}

/// A running hostapd or wpa_supplicant. Its log is printed if the test fails.
pub struct Program(Process);

impl Program {
    /// Ends the program in an orderly way, as `systemctl stop` does.
    pub fn stop(mut self) {
        self.0.signal(Signal::SIGTERM).unwrap();
        self.0.wait(TIMEOUT).unwrap();
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("---\n{}", self.0.log());
        }
    }
}

/// Joins two ports by a link with 200 ms of delay each way, which their own queues do not show.
pub fn delayed_link(net: &mut Net, name: &str, ends: [(&Host, &str); 2]) -> Hub {
    let hub = net.hub(name, &ends);
    for port in ["p0", "p1"] {
        hub.0.run(&format!("tc qdisc add dev {port} root netem delay 200ms")).unwrap();
    }
    hub
}
