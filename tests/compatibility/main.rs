//! Checks today's commands against the recordings in `tests/released`, where that needs no daemon.
//! `tests/e2e/compatibility` does the same for running daemons.

mod commands;
mod configuration;
mod recording;
mod reports;
mod shape;

use std::process::Command;

/// The binary under test, with arguments that are split at spaces.
fn rbridge(arguments: &str) -> Command {
    let mut command = Command::new(recording::binary());
    command.args(arguments.split_whitespace());
    command
}

#[track_caller]
fn printed(command: &mut Command) -> String {
    lab::output(command).unwrap()
}
