//! A host that is no member sends all that it can.

use std::net::TcpStream;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use data_encoding::HEXLOWER;
use nix::sys::signal::{SIGHUP, SIGINT};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_flooded_node_keeps_its_links_and_its_memory_and_admits_a_member,
        the_log_is_json_on_request_and_leaves_out_what_comes_too_fast,
    ]
}

/// n2's address on its link with n3.
const TARGET: &str = "198.18.0.18:6980";

fn a_flooded_node_keeps_its_links_and_its_memory_and_admits_a_member() {
    require(&["ping", "tcpdump", "tshark"]);
    let lab = Lab::up("grid:3x2 --no-start");
    let mut capture = lab.capture(2, "handshakes.pcap", "-i to-n1 udp port 6980");
    let _neighbor = lab.agent(1, "tunhop up");
    let target = lab.agent(2, "tunhop up");
    lab.wait_for_ping(1, "10.44.0.2");
    capture.stop(SIGINT);
    let recorded = lab.fields("handshakes.pcap", "udp.length > 8", "udp.payload");
    let recorded: Vec<_> = recorded.iter().map(|hex| HEXLOWER.decode(hex.as_bytes()).unwrap()).collect();
    let before = target.kilobytes();
    let handshakes = lab.link(2, "n1")["handshakes"].clone();

    let sockets: Vec<_> =
        lab.within(3, || (0..200).map(|_| std::net::UdpSocket::bind("0.0.0.0:0").unwrap()).collect());
    let _idle: Vec<_> = lab.within(3, || (0..200).filter_map(|_| TcpStream::connect(TARGET).ok()).collect());
    let is_over = AtomicBool::new(false);
    let sent = AtomicU64::new(0);
    let start = Instant::now();
    let flood = || {
        let mut rng = fastrand::Rng::with_seed(1);
        while !is_over.load(Relaxed) && start.elapsed() < 2 * PATIENCE {
            let mut datagram = rng.choice(&recorded).unwrap().clone();
            // A quarter are noise, a quarter keep only a real header, and the rest are replays.
            match rng.u8(..4) {
                0 => datagram = (0..rng.usize(..1400)).map(|_| rng.u8(..)).collect(),
                1 => rng.fill(datagram.get_mut(4..).unwrap_or_default()),
                _ => {}
            }
            if rng.choice(&sockets).unwrap().send_to(&datagram, TARGET).is_ok() {
                sent.fetch_add(1, Relaxed);
            }
        }
    };
    let _newcomer = std::thread::scope(|scope| {
        scope.spawn(flood);
        wait_until("the flood is under way", || sent.load(Relaxed) > 100_000);
        let newcomer = lab.agent(5, "tunhop up");
        lab.wait_for_ping(5, "10.44.0.1");
        wait_until("it has gone on", || sent.load(Relaxed) > 400_000);
        is_over.store(true, Relaxed);
        newcomer
    });

    let drops: u64 =
        lab.ask(2, "status")["drops"].as_object().unwrap().values().flat_map(|count| count.as_u64()).sum();
    assert!(drops > 10_000, "only {drops} were refused");
    assert_eq!(lab.link(2, "n1")["handshakes"], handshakes);
    assert!(!target.log().contains("link down"));
    assert!(target.log().lines().count() < 30);
    assert!(target.kilobytes() < before + 4096, "{} kB from {before}", target.kilobytes());
}

fn the_log_is_json_on_request_and_leaves_out_what_comes_too_fast() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let agent = lab.agent(1, "tunhop up --log-format json");
    wait_until("lines are left out", || {
        agent.signal(SIGHUP);
        agent.log().contains("lines were left out")
    });
    let failure = fail(&mut lab.command(1, "tunhop up --log-format json"), 1);
    for line in agent.log().lines().take(60).chain(failure.lines()) {
        let line: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(["timestamp", "level", "message"].iter().all(|key| line[key].is_string()), "{line}");
    }
}
