//! One run of QEMU: the guest's hardware, and the job that it does.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use rbridge_guest::{CABLES, Card, EXCHANGE, Model, REBOOT_FILE};

use crate::image::Image;
use crate::qemu::Qemu;

const TIME_LIMIT: Duration = Duration::from_secs(40 * 60);
const KERNEL_ARGUMENTS: &str = "root=/dev/vda rw console=ttyS0 quiet loglevel=4 oops=panic panic=1 \
    mitigations=off systemd.show_status=0";

/// A command, and the folders of this machine that it needs to read.
pub struct Job {
    pub command: Vec<String>,
    /// The folders that the guest mounts, each at the same path. The command runs in the first.
    pub folders: Vec<PathBuf>,
}

impl Job {
    fn script(&self) -> String {
        let mut script = format!(
            "cd {EXCHANGE}
            if [ -e booted ] && ! rm {REBOOT_FILE}; then echo 'The guest has crashed.'; poweroff -f; fi
            : >booted\n"
        );
        for (index, folder) in self.folders.iter().enumerate() {
            let options = "trans=virtio,ro,cache=loose,msize=512000";
            let folder = quoted(&folder.to_string_lossy());
            script += &format!("mount --mkdir -t 9p -o {options} folder{index} {folder}\n");
        }
        let words: Vec<String> = self.command.iter().map(|word| quoted(word)).collect();
        let command = words.join(" ");
        let home = quoted(&self.folders[0].to_string_lossy());
        script
            + &format!(
                "cd {home} && {command}
                status=$?
                [ -e {EXCHANGE}/{REBOOT_FILE} ] || {{ echo $status >{EXCHANGE}/status; poweroff -f; }}\n"
            )
    }
}

fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

/// A path as the value of one of QEMU's options.
fn escaped(path: &Path) -> String {
    path.to_string_lossy().replace(',', ",,")
}

/// Boots a kernel, with the guest's console on standard output, and returns the job's exit status.
/// `exchange` is an empty folder. The image stays as it is.
pub fn run(emulator: &Qemu, image: &Image, series: &str, job: &Job, exchange: &Path) -> Result<u8> {
    fs::write(exchange.join("job"), job.script())?;
    let [kernel, initrd] = image.kernel(series)?;
    let mut qemu = Command::new("timeout");
    qemu.args(["--foreground", &TIME_LIMIT.as_secs().to_string()]).args(emulator.words());
    // With two emulated CPUs, a guest now and then misses its timers and hangs.
    qemu.args("-accel tcg -M q35 -cpu max -smp 1 -m 3G -nodefaults -display none".split(' '));
    qemu.args(["-serial", "stdio", "-append", KERNEL_ARGUMENTS]);
    qemu.arg("-kernel").arg(kernel).arg("-initrd").arg(initrd).env("TMPDIR", exchange);
    let disk = escaped(&image.disk());
    qemu.args(["-drive", &format!("file={disk},format=raw,if=virtio,snapshot=on")]);

    let mut share = |folder: &Path, tag: &str| {
        let options = "security_model=none,multidevs=remap";
        qemu.args([
            "-virtfs",
            &format!("local,path={},{options},mount_tag={tag}", escaped(folder)),
        ]);
    };
    share(exchange, "exchange");
    for (index, folder) in job.folders.iter().enumerate() {
        share(folder, &format!("folder{index},readonly=on"));
    }
    for model in emulated_models(emulator)? {
        fs::write(exchange.join(model.device()), "")?;
        qemu.args(card_arguments(model));
    }

    let mut running =
        qemu.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
    let console = BufReader::new(running.stdout.take().context("QEMU has no output")?);
    // Two guests may share a terminal.
    for line in console.split(b'\n') {
        println!("[{series}] {}", String::from_utf8_lossy(&line?).trim_end());
    }
    let ended = running.wait_with_output()?;
    // QEMU warns that each cable is not connected to a network of the host.
    let stderr = String::from_utf8_lossy(&ended.stderr);
    let stderr: Vec<&str> = stderr.lines().filter(|it| !it.contains("warning:")).collect();
    ensure!(ended.status.success(), "QEMU failed or ran out of time: {}", stderr.join("\n"));
    let status = fs::read_to_string(exchange.join("status")).context("the job did not finish")?;
    Ok(status.trim().parse()?)
}

fn emulated_models(emulator: &Qemu) -> Result<Vec<Model>> {
    let devices =
        lab::output(Command::new("env").args(emulator.words()).args(["-device", "help"]))?;
    let is_emulated = |model: &Model| devices.contains(&format!("name \"{}\"", model.device()));
    for model in Model::ALL.iter().filter(|model| !is_emulated(model)) {
        let name = model.device();
        eprintln!(
            "This QEMU has no {name}, so those tests are skipped. They need QEMU 8.0 or later."
        );
    }
    Ok(Model::ALL.into_iter().filter(is_emulated).collect())
}

fn card_arguments(model: Model) -> Vec<String> {
    let mut arguments = Vec::new();
    for (cable, end) in (0..CABLES).flat_map(|cable| [(cable, 0), (cable, 1)]) {
        let hub = model as u8 * CABLES + cable;
        let id = 2 * hub + end;
        let mac = Card { model, cable, end }.mac();
        let mut card = format!("{},netdev=end{id},mac={mac},romfile=", model.device());
        // An igb card needs a bus of its own, for its virtual functions.
        if model == Model::Igb {
            arguments.extend(["-device".into(), format!("pcie-root-port,id=bus{id},chassis={id}")]);
            card += &format!(",bus=bus{id}");
        }
        let netdev = format!("hubport,id=end{id},hubid={hub}");
        arguments.extend(["-netdev".into(), netdev, "-device".into(), card]);
    }
    arguments
}
