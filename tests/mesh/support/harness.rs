//! The test runner.
//!
//! Whether a host has root and the tools is known only when a test runs, and by then Rust's own runner can
//! only pass or fail it. This one reports such a test as ignored, with what it lacks, so that a skipped test
//! is never counted as passed. A test that is left out of its file's list is dead code, which clippy refuses.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::process::ExitCode;

pub use libtest_mimic::Trial;
use libtest_mimic::{Arguments, Completion};

use super::shell;

/// Unwinds from a test that cannot run here. It holds what the test lacks.
struct Skipped(String);

/// Makes a list of tests from functions of the calling module.
macro_rules! tests {
    ($($test:ident),* $(,)?) => {{
        let module = module_path!().trim_start_matches("mesh::");
        vec![$($crate::support::trial(format!("{module}::{}", stringify!($test)), $test)),*]
    }};
}
pub(crate) use tests;

/// Makes a test that may call [`skip`].
pub fn trial(name: String, test: impl FnOnce() + Send + 'static) -> Trial {
    Trial::ignorable_test(name, || match catch_unwind(AssertUnwindSafe(test)) {
        Ok(()) => Ok(Completion::Completed),
        Err(panic) => match panic.downcast::<Skipped>() {
            Ok(skipped) => Ok(Completion::ignored_with(format!("skipped: it needs {}", skipped.0))),
            Err(failure) => resume_unwind(failure),
        },
    })
}

/// Runs the tests that the command line selects. It takes the flags of Rust's own runner.
pub fn run_tests(tests: Vec<Trial>) -> ExitCode {
    let mut arguments = Arguments::from_args();
    if let (None, Ok(threads)) = (arguments.test_threads, std::env::var("RUST_TEST_THREADS")) {
        arguments.test_threads = Some(threads.parse().expect("RUST_TEST_THREADS must be a number"));
    }
    libtest_mimic::run(&arguments, tests).exit_code()
}

/// Skips the test unless it runs as root.
pub fn require_root() {
    if !nix::unistd::geteuid().is_root() {
        skip("root");
    }
}

/// Skips the test unless it runs as root and has these commands.
pub fn require(tools: &[&str]) {
    for tool in tools {
        if !shell(&format!("command -v {tool}")).output().unwrap().status.success() {
            skip(tool);
        }
    }
    require_root();
}

/// Ends the test as skipped. CI must have all that the tests need, so there it fails instead.
pub fn skip(lack: &str) -> ! {
    assert!(std::env::var_os("CI").is_none(), "this test needs {lack}");
    skip_even_in_ci(lack)
}

/// Ends the test as skipped, for lack of something that CI does not have either.
pub fn skip_even_in_ci(lack: &str) -> ! {
    // Unlike `panic!`, this prints no message.
    resume_unwind(Box::new(Skipped(lack.into())))
}

/// Returns the `usual` seeds, unless `SEEDS=FIRST..END` names others.
pub fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    std::env::var("SEEDS").map_or(usual, |text| {
        let (first, end) = text.split_once("..").expect("SEEDS is FIRST..END");
        first.parse().unwrap()..end.parse().unwrap()
    })
}
