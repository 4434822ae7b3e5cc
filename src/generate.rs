//! `rbridge generate`: the manual page and the shells' completions.

use anyhow::Result;
use clap::{Args, Command, CommandFactory, ValueEnum};
use clap_complete::Shell;
use clap_mangen::Man;

use crate::cli::Cli;
use crate::console::print;

const CLOSING: &str = r".SH EXIT STATUS
0 for success, 2 for a flag that cannot be parsed, and 1 for any other error.
.SH FILES
.TP
.I /etc/rbridge/rbridge.toml
The configuration that rbridge.service runs with.
.TP
.I /run/rbridge/rbridge.sock
The control socket.
.SH SEE ALSO
The full manual is in \fI/usr/share/doc/rbridge\fR.
";

#[derive(Args)]
pub struct GenerateFlags {
    #[arg(ignore_case = true)]
    what: Output,
}

#[derive(Clone, Copy, ValueEnum)]
enum Output {
    Man,
    Bash,
    Zsh,
    Fish,
}

pub fn run(flags: &GenerateFlags) -> Result<()> {
    let shell = match flags.what {
        Output::Man => return print(&manual()?),
        Output::Bash => Shell::Bash,
        Output::Zsh => Shell::Zsh,
        Output::Fish => Shell::Fish,
    };
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut visible(), "rbridge", &mut script);
    print(&String::from_utf8(script)?)
}

/// The command line without the hidden commands, which the completions would offer.
fn visible() -> Command {
    let all = Cli::command();
    Command::new("rbridge")
        .version(env!("CARGO_PKG_VERSION"))
        .about(all.get_about().cloned().unwrap_or_default())
        .args(all.get_arguments())
        .subcommands(all.get_subcommands().filter(|command| !command.is_hide_set()))
}

/// The manual is one page, with a subsection for each command.
fn manual() -> Result<String> {
    let mut root = visible().disable_help_subcommand(true);
    root.build();
    let man = Man::new(root.clone()).section("8");
    let mut page = Vec::new();
    man.render_title(&mut page)?;
    man.render_name_section(&mut page)?;
    page.extend(b".SH SYNOPSIS\n\\fBrbridge\\fR \\fICOMMAND\\fR [\\fIOPTIONS\\fR]\n");
    man.render_options_section(&mut page)?;
    page.extend(b".SH COMMANDS\n");
    root.get_subcommands().try_for_each(|command| describe(command, &mut page))?;
    Ok(String::from_utf8(page)? + CLOSING)
}

fn describe(command: &Command, page: &mut Vec<u8>) -> Result<()> {
    // The options that all commands take are described only once.
    let man = Man::new(command.clone().mut_args(|arg| {
        let is_common = matches!(arg.get_id().as_str(), "socket" | "help");
        if is_common { arg.hide(true) } else { arg }
    }));
    let mut sections = Vec::new();

    man.render_description_section(&mut sections)?;
    man.render_options_section(&mut sections)?;
    let usage = command.clone().render_usage().to_string().replace('-', r"\-");
    let usage = usage.lines().next().unwrap_or_default().trim_start_matches("Usage: ");
    page.extend(format!(".SS \"{usage}\"\n").bytes());
    for line in String::from_utf8(sections)?.lines() {
        page.extend(if line.starts_with(".SH") { ".PP" } else { line }.bytes().chain([b'\n']));
    }
    command.get_subcommands().try_for_each(|command| describe(command, page))
}
