//! The guard of the two promises to users: what worked with a release keeps working, and what a release
//! stored keeps opening.
//!
//! Every test here runs once for each commit in tests/releases/commits.txt. Those named `fixtures` need only
//! the files that the release wrote. The others build the release from git history, and run it.

mod interface;
mod mixed;
mod program;
mod stored;

use std::process::ExitCode;

use self::program::Release;
use crate::support::*;

/// The release's library offers this function, which must keep its name and type.
const _: fn() -> ExitCode = tunhop::main;

pub fn tests() -> Vec<Trial> {
    let mut tests = interface::tests();
    for release in Release::all() {
        let mut add = |name: &str, test: Box<dyn FnOnce(Release) + Send>| {
            tests.push(trial(format!("release::{}::{name}", release.name()), move || test(release)));
        };
        for (name, test) in [interface::TESTS, stored::TESTS, mixed::TESTS].concat() {
            add(name, Box::new(test));
        }
        for mode in ["olsr", "fisheye", "cluster", "reactive"] {
            add(&format!("mixed_chains::{mode}"), Box::new(move |release| mixed::chains(release, mode)));
        }
    }
    tests
}

/// Has a release write its fixtures, which is done once, when its commit joins the list.
pub fn record_fixtures(commit: &str) {
    let release = Release::all().find(|release| commit.starts_with(release.name()));
    let release = release.expect("add the commit to tests/releases/commits.txt first");
    assert!(!release.written().exists(), "the fixtures of a release are never written again");
    let folder = stored::write(release);
    interface::record(release, folder.path());
    copy_files(folder.path(), &release.written());
}
