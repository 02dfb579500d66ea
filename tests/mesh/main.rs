//! The real binary, on real devices, in labs.
//!
//! Each file lists its tests in `tests()`, in place of `#[test]`; support/harness.rs says why.

mod chain;
mod commands;
mod conflicts;
mod daily;
mod debug_log;
mod demo;
mod diagnosis;
mod docker;
mod exec;
mod expiry;
mod firewall;
mod flood;
mod gateway;
mod host;
mod http;
mod installed_routes;
mod lab;
mod lies;
mod lifecycle;
mod members;
mod modes;
mod multicast;
mod nat;
mod networks;
mod offline;
mod offload;
mod olsrd;
mod paths;
mod plain;
mod platforms;
mod portable;
mod privileges;
mod release;
mod rotation;
mod slow_links;
mod stack;
mod support;
mod threads;
mod traversal;
mod underlay;
mod wiping;

use std::process::ExitCode;

fn main() -> ExitCode {
    if let Ok(commit) = std::env::var("RECORD_RELEASE") {
        release::record_fixtures(&commit);
        return ExitCode::SUCCESS;
    }
    if platforms::is_asked_for() {
        return support::run_tests(platforms::tests());
    }
    let tests = [
        chain::tests(),
        commands::tests(),
        conflicts::tests(),
        daily::tests(),
        debug_log::tests(),
        demo::tests(),
        diagnosis::tests(),
        docker::tests(),
        exec::tests(),
        expiry::tests(),
        firewall::tests(),
        flood::tests(),
        gateway::tests(),
        host::tests(),
        http::tests(),
        installed_routes::tests(),
        lab::tests(),
        lifecycle::tests(),
        lies::tests(),
        members::tests(),
        modes::tests(),
        multicast::tests(),
        nat::tests(),
        networks::tests(),
        offline::tests(),
        rotation::tests(),
        offload::tests(),
        olsrd::tests(),
        paths::tests(),
        plain::tests(),
        privileges::tests(),
        release::tests(),
        slow_links::tests(),
        stack::tests(),
        threads::tests(),
        traversal::tests(),
        underlay::tests(),
        wiping::tests(),
    ];
    let tests = tests.into_iter().flatten().collect();
    support::run_tests(if support::is_portable() { portable::tests(tests) } else { tests })
}
