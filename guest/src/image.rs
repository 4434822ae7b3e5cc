//! The guest's disk: a small Debian 12 with systemd and both of its kernels. It is built once.

use std::fs;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rbridge_guest::{EXCHANGE, Model};

use crate::cache::{self, SUITE};

const PACKAGES: &str = "linux-image-amd64 linux-image-6.12-amd64 initramfs-tools zstd \
    systemd systemd-sysv udev dbus kmod procps iproute2 ethtool iputils-ping wireguard-tools \
    curl dnsmasq nftables openssl udhcpc wpasupplicant hostapd iw wireless-regdb batctl";
const DISK_SIZE: &str = "2G";

/// The systemd unit that runs the job which the runner has put into the shared folder.
const JOB_UNIT: &str = "[Unit]
After=multi-user.target

[Service]
ExecStartPre=mount --mkdir -t 9p -o trans=virtio exchange EXCHANGE
ExecStart=sh EXCHANGE/job
StandardOutput=tty
StandardError=tty
TTYPath=/dev/ttyS0
";

/// A folder with the file `disk`, and each kernel with its initial RAM disk.
pub struct Image(PathBuf);

impl Image {
    /// Builds the image in `cache`, unless one was built there by the same recipe.
    pub fn get(cache: &Path) -> Result<Self> {
        let mut recipe = DefaultHasher::new();
        (SUITE, PACKAGES, DISK_SIZE, files()).hash(&mut recipe);
        cache::build_once(cache, &format!("disk-{:016x}", recipe.finish()), build).map(Self)
    }

    pub fn disk(&self) -> PathBuf {
        self.0.join("disk")
    }

    /// The kernel of a series, such as `6.1`, and its initial RAM disk.
    pub fn kernel(&self, series: &str) -> Result<[PathBuf; 2]> {
        let names =
            fs::read_dir(&self.0)?.flatten().filter_map(|it| it.file_name().into_string().ok());
        let version = names
            .filter_map(|name| name.strip_prefix("vmlinuz-").map(String::from))
            .find(|version| version.starts_with(&format!("{series}.")))
            .with_context(|| format!("the guest has no Linux {series}"))?;
        Ok(["vmlinuz", "initrd.img"].map(|kind| self.0.join(format!("{kind}-{version}"))))
    }
}

/// The files that are put in place before any package is installed.
fn files() -> Vec<(&'static str, String)> {
    let blacklist = Model::ALL.map(|model| format!("blacklist {}\n", model.driver())).concat();
    vec![
        ("etc/modprobe.d/cards.conf", blacklist),
        ("etc/initramfs-tools/conf.d/small", "MODULES=list\nRESUME=none\nCOMPRESSLEVEL=1\n".into()),
        ("usr/share/initramfs-tools/modules.d/disk", "virtio_pci\nvirtio_blk\next4\n".into()),
        ("etc/systemd/system/job.service", JOB_UNIT.replace("EXCHANGE", EXCHANGE)),
    ]
}

fn build(folder: &Path) -> Result<()> {
    let (root, extras) = (folder.join("root"), folder.join("extras"));
    for (path, text) in files() {
        let path = extras.join(path);
        fs::create_dir_all(path.parent().context("a file has no folder")?)?;
        fs::write(path, text)?;
    }
    let enable = r#"systemctl --root "$1" add-wants graphical.target job.service
        systemctl --root "$1" mask serial-getty@ttyS0.service getty.target timers.target
        echo guest >"$1/etc/hostname"; : >"$1/etc/resolv.conf""#;
    let mut bootstrap = Command::new("mmdebstrap");
    bootstrap.current_dir(folder).args(["--quiet", "--variant=apt", "--include", PACKAGES]);
    bootstrap.args(["--essential-hook", "sync-in extras /", "--customize-hook", enable, SUITE]);
    lab::output(bootstrap.arg(&root))?;

    for file in fs::read_dir(root.join("boot"))? {
        let file = file?;
        fs::rename(file.path(), folder.join(file.file_name()))?;
    }
    let mut format = Command::new("mkfs.ext4");
    lab::output(format.arg("-qd").arg(&root).arg(folder.join("disk")).arg(DISK_SIZE))?;
    Ok([root, extras].iter().try_for_each(fs::remove_dir_all)?)
}
