//! The options of a command that this build lacks.

use std::ffi::OsString;

use clap::Args;

// It takes any arguments, so that the answer is the same for all.
#[derive(Args)]
#[command(disable_help_flag = true)]
pub struct Options {
    #[arg(hide = true, trailing_var_arg = true, allow_hyphen_values = true)]
    _arguments: Vec<OsString>,
}
