//! `tunhop completions` and `tunhop man`, which are generated from the same definitions as `--help`.

mod examples;

use std::fs;
use std::io;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
pub use clap_complete::Shell;

use super::output;

/// Prints the script that completes the commands of `program` in `shell`.
pub fn completions(program: &Command, shell: Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut without_hidden_commands(program), "tunhop", &mut script);
    output::line(String::from_utf8_lossy(&script).trim_end())
}

/// Writes a man page for each command of `program` into `folder`, and one for the configuration.
pub fn man_pages(program: &Command, folder: &Path) -> Result<()> {
    let mut program = without_hidden_commands(program).disable_help_subcommand(true);
    program.build();
    fs::create_dir_all(folder)
        .and_then(|()| write_pages(&program, folder))
        .and_then(|()| fs::write(folder.join("tunhop.yaml.5"), configuration_page()))
        .with_context(|| format!("cannot write to {}", folder.display()))
}

fn write_pages(command: &Command, folder: &Path) -> io::Result<()> {
    let man = clap_mangen::Man::new(command.clone());
    let mut page = Vec::new();
    man.render(&mut page)?;
    let typed = command.get_bin_name().unwrap_or(command.get_name());
    let mut ending = String::from(".SH EXAMPLES\n");
    for (purpose, line) in examples::of(typed) {
        ending += &format!(".PP\n{}\n.PP\n.RS\n{}.RE\n", escape(purpose), verbatim(line));
    }
    page.extend((ending + &files_section() + ".SH SEE ALSO\ntunhop(1), tunhop.yaml(5)\n").as_bytes());
    fs::write(folder.join(man.get_filename()), page)?;
    command
        .get_subcommands()
        .filter(|below| !below.is_hide_set())
        .try_for_each(|below| write_pages(below, folder))
}

fn configuration_page() -> String {
    let description = "A key takes its value from the first of these that has one: a flag, a variable, \
                       `tunhop set`, the file that --config names, the invitation, and the default. Outside \
                       the file a key is written with its section, as in gateways.exit, and its variable is \
                       TUNHOP_GATEWAYS_EXIT. `tunhop check` prints the values in force, and where each comes \
                       from.";
    format!(
        ".TH tunhop.yaml 5\n.SH NAME\ntunhop.yaml \\- settings of a tunhop node\n.SH DESCRIPTION\n{}\n.SH KEYS\n{}\
         .SH EXAMPLES\n{}{}.SH SEE ALSO\ntunhop(1), tunhop\\-set(1), tunhop\\-check(1)\n",
        escape(description),
        verbatim(include_str!("../../../config/reference.yaml")),
        verbatim(include_str!("../../../config/server.yaml")),
        files_section(),
    )
}

fn files_section() -> String {
    let entries =
        examples::FILES.map(|(path, content)| format!(".TP\n{}\n{}\n", escape(path), escape(content)));
    format!(".SH FILES\n{}", entries.concat())
}

fn verbatim(text: &str) -> String {
    format!(".nf\n{}.fi\n", text.lines().map(|line| escape(line) + "\n").collect::<String>())
}

/// Makes one line of text safe for roff, which reads a dot at its start as a request, and restyles dashes and
/// quotes.
fn escape(line: &str) -> String {
    format!(
        "\\&{}",
        line.replace('\\', "\\e").replace('-', "\\-").replace('\'', "\\(aq").replace('`', "\\(ga")
    )
}

/// Copies `program` without its hidden commands, which the generators would offer too.
fn without_hidden_commands(program: &Command) -> Command {
    let visible = program.get_subcommands().filter(|command| !command.is_hide_set()).cloned();
    let about = program.get_about().cloned().unwrap_or_default();
    Command::new("tunhop").version(env!("CARGO_PKG_VERSION")).about(about).subcommands(visible)
}
