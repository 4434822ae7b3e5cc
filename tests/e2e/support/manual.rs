//! The commands in the manual, as they stand there.

/// Each block of a page that starts with `# On PLACE`: the place, and the commands.
pub fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    let blocks = page.split("```sh\n# On ").skip(1).map(|it| it.split("```").next().unwrap());
    blocks.map(|it| it.split_once('\n').unwrap())
}

/// A script for udhcpc that puts a lease on `eth0`.
pub const DHCP_SCRIPT: &str = "#!/bin/sh\n[ $1 = bound ] || exit 0\n\
    ip address replace $ip/$mask dev eth0 && ip route replace default via $router\n";
