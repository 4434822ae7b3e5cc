//! Running the manual's commands exactly as they are written there.

/// Each block of a page that starts with `# On PLACE`: the place, and the commands.
pub fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    let blocks = page.split("```sh\n# On ").skip(1).map(|it| it.split("```").next().unwrap());
    blocks.map(|it| it.split_once('\n').unwrap())
}

/// A script for udhcpc that puts a lease on `eth0`.
pub const DHCP_SCRIPT: &str = "#!/bin/sh\n[ $1 = bound ] || exit 0\n\
    ip address replace $ip/$mask dev eth0 && ip route replace default via $router\n";

/// A stand-in for `scp`, which copies to another box's folder.
const SCP: &str = "scp() { cp -p $2 $BOX/../${3%%:*}/${3#*$BOX}; }";

/// Configures the upstream provider of the deployment guide.
pub const PROVIDER_SCRIPT: &str = "
    ip address add 192.0.2.1/24 dev eth0; ip address add fe80::1/64 dev eth0 nodad
    ip address add 2001:db8::1/64 dev eth0 nodad; ip route add 2001:db8:1::/48 via 2001:db8::2";

/// A box, with its name in the manual. Dropping it ends the programs that its commands started.
pub struct Machine(pub &'static str, pub lab::Host);

impl Machine {
    pub fn create_etc(&self, net: &super::Net, folders: &[&str]) {
        for folder in folders {
            std::fs::create_dir_all(net.file(self.0).join("etc").join(folder)).unwrap();
        }
    }

    /// Runs `commands` after `prelude`. `$BOX` is the box's folder, and `$BOX/etc` replaces /etc.
    pub fn run(&self, net: &super::Net, prelude: &str, commands: &str) -> String {
        let folder = net.file(self.0).display().to_string();
        let commands = commands.replace("/etc/", &format!("{folder}/etc/"));
        super::shell(&self.1, &format!("BOX={folder}\n{SCP}\n{prelude}\n{commands}")).unwrap()
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let script = format!("kill $(ip netns pids {})", self.1.name());
        let _ = lab::output(std::process::Command::new("sh").args(["-c", &script]));
    }
}
