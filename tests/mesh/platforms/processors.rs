//! The builds for ARM and MIPS, under qemu-user.

use std::net::{TcpListener, TcpStream};

use super::built;
use crate::support::*;

/// Each build, with QEMU's name for its processor and the model to emulate. `mips` is big-endian.
const BUILDS: [(&str, &str, &str); 6] = [
    ("linux-arm64", "aarch64", "cortex-a53"),
    ("linux-armv7", "arm", "cortex-a7"),
    ("router-arm64", "aarch64", "cortex-a53"),
    ("router-armv7", "arm", "cortex-a9,vfp=off,neon=off"),
    ("router-mips", "mips", "24Kc"),
    ("router-mipsel", "mipsel", "24Kc"),
];

const WITH_UNIT_TESTS: [&str; 3] = ["linux-arm64", "linux-armv7", "router-mips"];

/// The unit tests of all that is sent or stored, and of the fuzzers' seeds and findings.
const FORMATS: &str = "olsr::wire olsr::dialect olsr::authentication packet:: trust:: overlay:: forward::bundle \
                       forward::multicast plain:: tcp::options tcp::sequence stack::packet stack::dns::cache \
                       cli::pcap config:: os::aegis fuzz::";

pub fn tests() -> Vec<Trial> {
    let mut tests = tests![what_a_router_build_lacks_says_so];
    for (name, processor, model) in BUILDS {
        let qemu = move || format!("qemu-{processor}-static -cpu {model}");
        let named = |test| format!("platforms::processors::{}_{test}", name.replace('-', "_"));
        tests.push(trial(named("carries_tcp_with_an_x86_node"), move || carries_tcp(name, &qemu())));
        if WITH_UNIT_TESTS.contains(&name) {
            tests.push(trial(named("passes_the_tests_of_the_formats"), move || {
                passes_unit_tests(name, &qemu())
            }));
        }
    }
    tests
}

fn passes_unit_tests(name: &str, qemu: &str) {
    let run = |flags: &str| {
        let program = built(&format!("unit-tests/{name}"));
        succeed(
            shell(&format!("{qemu} '{}' {flags} {FORMATS}", program.display()))
                .current_dir(env!("CARGO_MANIFEST_DIR")),
        )
    };
    let listed = run("--list");
    for prefix in FORMATS.split_whitespace() {
        assert!(listed.contains(prefix), "no test's name has {prefix}");
    }
    println!("{name}: {}", run("").lines().rfind(|line| line.starts_with("test result")).unwrap());
}

/// qemu-user cannot start a node's helper, nor translate a TUN's headers, so the node runs without a TUN.
fn carries_tcp(name: &str, qemu: &str) {
    require(&["ping", "ethtool"]);
    let lab = Lab::up("chain:3 --no-start");
    let program = format!("{qemu} '{}'", built(&format!("dist/tunhop-{name}")).display());
    // For a big-endian program qemu-user leaves the size of merged datagrams in the host's byte order.
    for node in [1, 3].into_iter().filter(|_| name == "router-mips") {
        lab.sh(node, "ethtool -K to-n2 tx-udp-segmentation off");
    }
    let _x86 = [1, 3].map(|node| lab.agent(node, "tunhop up"));
    let _foreign = lab.agent(2, &format!("{program} up --no-tun --forward 7000=n1:7001 --expose 7002/tcp"));
    lab.wait_for_ping(1, "10.44.0.2");

    for (server, listen, client, dial) in
        [(1, "10.44.0.1:7001", 2, "127.0.0.1:7000"), (2, "127.0.0.1:7002", 1, "10.44.0.2:7002")]
    {
        let listener = lab.within(server, || TcpListener::bind(listen).unwrap());
        let client = lab.within(client, || TcpStream::connect(dial).unwrap());
        transfer((client, accept(&listener)), 10);
    }
    lab.wait_for_ping(1, "10.44.0.3");
    transfer(connect(&lab, 1, 3, "fd44::3"), 10);
    assert!(lab.sh(2, &format!("{program} members")).contains("online"));
    for command in ["status", "neighbors", "routes", "topology", "ping n1 -c 1", "trace n3 -c 1", "health"] {
        assert!(!lab.sh(2, &format!("{program} {command}")).is_empty(), "{command}");
    }
}

fn what_a_router_build_lacks_says_so() {
    for command in ["lab up ring:3", "demo", "sim run ring:3", "man pages", "completions bash"] {
        let script = format!("qemu-mips-static '{}' {command}", built("dist/tunhop-router-mips").display());
        let error = fail(&mut shell(&script), 1);
        assert!(error.starts_with("error: this small build has no"), "{error}");
        assert_eq!(error.lines().count(), 1);
    }
}
