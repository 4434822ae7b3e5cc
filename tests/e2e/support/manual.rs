//! The commands in the manual, as they stand there.

/// Each block of a page that starts with `# On PLACE`: the place, and the commands.
pub fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    let blocks = page.split("```sh\n# On ").skip(1).map(|it| it.split("```").next().unwrap());
    blocks.map(|it| it.split_once('\n').unwrap())
}

/// A script for udhcpc that puts a lease on `eth0`.
pub const DHCP_SCRIPT: &str = "#!/bin/sh\n[ $1 = bound ] || exit 0\n\
    ip address replace $ip/$mask dev eth0 && ip route replace default via $router\n";

/// A box of the manual, by its name there. Dropping this ends the programs that its commands have started.
pub struct Machine(pub &'static str, pub lab::Host);

impl Drop for Machine {
    fn drop(&mut self) {
        let script = format!("kill $(ip netns pids {})", self.1.name());
        let _ = lab::output(std::process::Command::new("sh").args(["-c", &script]));
    }
}
