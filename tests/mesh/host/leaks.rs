//! Whether traffic for an exit can leave by the host's own uplink.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use nix::sys::signal::{SIGINT, SIGKILL, SIGTERM};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        every_change_to_the_host_is_mended_within_a_second,
        with_the_kill_switch_nothing_leaks_whatever_happens,
        a_rule_that_leads_past_the_exit_fails_closed_and_loudly,
        neither_nat64_nor_a_tun_without_ipv6_opens_a_way_past_the_exit,
        the_kill_switch_outlasts_a_stop_spares_the_lan_and_goes_with_its_setting,
        a_name_that_never_resolves_is_told_and_holds_no_exit_back,
        a_second_node_cannot_take_the_exit_or_the_routes_of_the_first,
    ]
}

const INSTALL: &str = "--install-routes --exit auto";
const KILL_SWITCH: &str = "--install-routes --exit auto --set gateways.kill_switch=true";
const DISCARD_PORT: u16 = 9;
/// The client's own ways to the Internet. Their far ends route nothing, and only record what comes.
const BY_N6: &str = "ip route replace default via 198.18.0.11; ip route replace default via fd98:1::3";
const BY_N2: &str = "ip route replace default via 198.18.0.3; ip route replace default via fd98::3";

/// What others do to the host. Only while one of the first few is unmended may packets leak.
const CHANGES: [&str; 17] = [
    "for v in -4 -6; do for p in 6983 6982 6981 6980; do ip $v rule delete priority $p; done; done",
    "ip route flush table 6980; ip -6 route flush table 6980",
    "ip route add default via 198.18.0.11 table 6980 metric 1",
    "ip route add default tos 0x10 via 198.18.0.11 table 6980; ip nexthop replace id 7 via 198.18.0.11 dev to-n6; ip route add 128.0.0.0/1 nhid 7 table 6980",
    "ip link set tunhop0 down; sleep 0.01",
    "ip link set tunhop0 down; ip link set tunhop0 up",
    "ip link set tunhop0 mtu 1200",
    "ip link delete tunhop0",
    "ip address flush dev tunhop0",
    "ip route delete 10.44.0.0/16 dev tunhop0 table main",
    "nft flush ruleset",
    "for half in 0.0.0.0/1 128.0.0.0/1; do ip route replace $half via 198.18.0.11; done",
    "ip link set to-n2 mtu 1300; sleep 0.2; ip link set to-n2 mtu 1500",
    "ip link set to-n2 down; sleep 0.2; ip link set to-n2 up; ip address replace fd98::2/64 dev to-n2 nodad",
    "ip address delete 198.18.0.2/29 dev to-n2; sleep 0.2; ip address add 198.18.0.2/29 dev to-n2",
    BY_N2,
    BY_N6,
];
const LEAKY_CHANGES: usize = 4;

/// A client on n1 with an exit on n3, and a capture at the far end of each of the client's links.
struct Scene {
    captures: [Background; 2],
    server: UdpSocket,
    exit: Background,
    _relay: Background,
    net: Internet,
}

fn now() -> f64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64()
}

impl Scene {
    /// Starts all but the client's node. One datagram of each family then leaks, to show that it would be
    /// seen.
    fn new() -> Self {
        require(&["setpriv", "busybox", "dnsmasq", "nft", "tcpdump", "tshark", "ping"]);
        let net = Internet::new();
        net.sh(CLIENT, BY_N6);
        let captures = [2, 6].map(|node| {
            net.capture(node, &format!("n{node}.pcap"), &format!("-i to-n1 udp dst port {DISCARD_PORT}"))
        });
        let server = udp_socket(&net, INTERNET, &format!("[::]:{DISCARD_PORT}"));
        let scene =
            Self { captures, server, exit: net.start(3, EXIT), _relay: net.start(2, "--no-tun"), net };
        scene.send_to(&[SERVER_V4, SERVER_V6]);
        scene
    }

    fn start_client(&self, flags: &str) -> Background {
        let client = self.net.start_as("", CLIENT, flags);
        self.net.wait_for_exit(Some("n3"));
        client
    }

    fn send_to(&self, addresses: &[&str]) {
        send_stamps(&udp_socket(&self.net, CLIENT, "[::]:0"), addresses);
    }

    /// Waits until the server gets a datagram of each family that is sent from now on.
    fn wait_for_delivery(&self) {
        let start = now();
        let mut has_come = [false; 2];
        wait_until("both families are delivered", || {
            self.server.set_nonblocking(true).unwrap();
            let mut stamp = [0; 8];
            while let Ok((_, from)) = self.server.recv_from(&mut stamp) {
                has_come[usize::from(from.ip().to_canonical().is_ipv6())] |=
                    f64::from_be_bytes(stamp) > start;
            }
            has_come == [true; 2]
        });
    }

    /// Ends the captures, and returns the times of all leaks but the first two.
    fn leaks(mut self) -> Vec<f64> {
        let mut times = Vec::new();
        for (node, capture) in [2, 6].into_iter().zip(&mut self.captures) {
            capture.stop(SIGINT);
            let fields = self.net.fields(&format!("n{node}.pcap"), "udp", "frame.time_epoch");
            times.extend(fields.iter().map(|time| time.parse::<f64>().unwrap()));
        }
        times.sort_by(f64::total_cmp);
        assert!(times.len() >= 2, "the captures have missed the first leaks");
        times.split_off(2)
    }
}

/// Sends the time to each address. The host may refuse that while it is being mended.
fn send_stamps(socket: &UdpSocket, addresses: &[&str]) {
    for &address in addresses {
        socket.send_to(&now().to_be_bytes(), (address, DISCARD_PORT)).ok();
    }
}

/// Runs `work` while `socket` sends to the Internet every 2 ms.
fn under_traffic<T>(socket: UdpSocket, work: impl FnOnce() -> T) -> T {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let is_over = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                send_stamps(&socket, &[SERVER_V4, SERVER_V6]);
                std::thread::sleep(Duration::from_millis(2));
            }
        });
        let _stop = Stop(&is_over);
        work()
    })
}

/// Returns all that the node has put on the client's host.
fn installed(net: &Internet) -> String {
    let show = "for v in -4 -6; do ip $v rule | sort; ip $v route show table 6980; ip $v route show dev tunhop0 | cut -d' ' -f1 | sed /^fe80/d; done
        ip -brief address show tunhop0 | tr ' ' '\n' | grep -v ^fe80 | grep .; ip link show tunhop0 | grep -o '<.*mtu [0-9]*'; nft list ruleset";
    text(&net.command(CLIENT, show).output().unwrap())
}

/// Returns the steps numbered below `count`, shuffled anew for each seed.
fn shuffled_steps(count: usize) -> Vec<usize> {
    let round = |seed| {
        let mut steps = Vec::from_iter(0..count);
        fastrand::Rng::with_seed(seed).shuffle(&mut steps);
        steps
    };
    seeds(0..2).flat_map(round).collect()
}

/// Takes one of the steps that follow [`CHANGES`], which both end the exit and start it again.
fn restart_exit(scene: &mut Scene, step: usize) {
    scene.exit.stop([SIGTERM, SIGKILL][step - CHANGES.len()]);
    scene.net.wait_for_exit(None);
    scene.exit = scene.net.start(3, EXIT);
}

fn every_change_to_the_host_is_mended_within_a_second() {
    let mut scene = Scene::new();
    let client = scene.start_client(INSTALL);
    let wanted = installed(&scene.net);
    // These are the times within which a leak is excused.
    let mut windows = Vec::new();
    under_traffic(udp_socket(&scene.net, CLIENT, "[::]:0"), || {
        for step in shuffled_steps(CHANGES.len() + 2) {
            let start = now();
            match CHANGES.get(step) {
                Some(change) => drop(scene.net.sh(CLIENT, change)),
                None => restart_exit(&mut scene, step),
            }
            if step < LEAKY_CHANGES {
                windows.push(start..now() + 1.0);
            }
            wait_until(&format!("step {step} is undone"), || installed(&scene.net) == wanted);
            // A leak of a later step must not fall into this one's window.
            if let Some(window) = windows.last_mut() {
                window.end = window.end.min(now());
            }
            scene.wait_for_delivery();
        }
    });
    assert!(client.log().contains("something else changed this host"));
    assert_eq!(scene.net.status(CLIENT)["host_faults"], serde_json::json!([]));
    let leaks = scene.leaks();
    println!("{} datagrams leaked in {} windows", leaks.len(), windows.len());
    let unexcused =
        Vec::from_iter(leaks.iter().filter(|time| !windows.iter().any(|window| window.contains(time))));
    assert!(unexcused.is_empty(), "{unexcused:?} are outside {windows:?}");
}

fn with_the_kill_switch_nothing_leaks_whatever_happens() {
    let mut scene = Scene::new();
    let mut client = scene.start_client(KILL_SWITCH);
    let wanted = installed(&scene.net);
    let hijack = format!("ip route add {SERVER_V4} via 198.18.0.11; sleep 0.1; ip route delete {SERVER_V4}");
    under_traffic(udp_socket(&scene.net, CLIENT, "[::]:0"), || {
        for step in shuffled_steps(CHANGES.len() + 6) {
            match step.checked_sub(CHANGES.len()) {
                None => drop(scene.net.sh(CLIENT, CHANGES[step])),
                Some(0 | 1) => restart_exit(&mut scene, step),
                Some(2) => drop(scene.net.sh(CLIENT, &hijack)),
                Some(ending) => {
                    match ending {
                        3 => drop(client.stop(SIGTERM)),
                        4 => drop(client.stop(SIGKILL)),
                        _ => client.kill_with_helper(),
                    }
                    // Even with no node, either layer holds without the other.
                    scene.net.sh(CLIENT, &hijack);
                    scene.net.sh(CLIENT, if ending == 5 { "nft flush ruleset" } else { CHANGES[1] });
                    client = scene.start_client(KILL_SWITCH);
                }
            }
            wait_until(&format!("step {step} is undone"), || installed(&scene.net) == wanted);
            scene.wait_for_delivery();
        }
    });
    assert_eq!(scene.leaks(), [0.0; 0]);
}

fn a_rule_that_leads_past_the_exit_fails_closed_and_loudly() {
    let scene = Scene::new();
    let client = scene.start_client(&format!("{INSTALL} --http 6981"));
    let net = &scene.net;
    let is_healthy = || net.works(CLIENT, "busybox wget -qO- http://127.0.0.1:6981/healthz");
    assert!(is_healthy());
    net.sh(CLIENT, "ip route add default via 198.18.0.11 table 51820; ip rule add priority 100 lookup 51820; ip rule add priority 99 lookup main suppress_prefixlength 0");
    client.wait_for_log("a rule leads past the exit");
    scene.send_to(&[SERVER_V4]);
    assert!(!is_healthy());
    assert!(net.status(CLIENT)["warnings"][0].as_str().unwrap().contains("table 51820"));
    assert!(text(&net.command_as("", CLIENT, "tunhop doctor").output().unwrap()).contains("another VPN"));

    net.sh(CLIENT, "ip rule delete priority 100");
    client.wait_for_log("as it should be again");
    assert!(is_healthy());
    assert_eq!(scene.leaks(), [0.0; 0]);
}

fn neither_nat64_nor_a_tun_without_ipv6_opens_a_way_past_the_exit() {
    let scene = Scene::new();
    let _client = scene.start_client(INSTALL);
    scene.send_to(&[&format!("64:ff9b::{SERVER_V4}")]);
    under_traffic(udp_socket(&scene.net, CLIENT, "[::]:0"), || {
        scene.net.sh(CLIENT, "echo 1 > /proc/sys/net/ipv6/conf/tunhop0/disable_ipv6");
        scene.send_to(&[SERVER_V6]);
        scene.net.sh(CLIENT, "echo 0 > /proc/sys/net/ipv6/conf/tunhop0/disable_ipv6");
        scene.wait_for_delivery();
    });
    assert_eq!(scene.leaks(), [0.0; 0]);
}

fn the_kill_switch_outlasts_a_stop_spares_the_lan_and_goes_with_its_setting() {
    let scene = Scene::new();
    let net = &scene.net;
    net.sh(CLIENT, "ip address add 192.168.1.1/24 dev to-n6");
    net.sh(6, "ip address add 192.168.1.6/24 dev to-n1");
    let before = net.kernel_state();
    let mut client = scene.start_client(KILL_SWITCH);
    net.wait_for_ping(CLIENT, "192.168.1.6");
    assert!(client.stop(SIGTERM).success());
    assert!(client.log().contains("the kill switch stays on"));
    assert!(text(&net.command_as("", CLIENT, "tunhop doctor").output().unwrap()).contains("a kill switch"));
    scene.send_to(&[SERVER_V4, SERVER_V6]);
    send_stamps(&udp_socket(net, CLIENT, "[::]:6980"), &[SERVER_V4, SERVER_V6]);
    net.wait_for_ping(CLIENT, "192.168.1.6");

    let mut on_other_port = under_traffic(udp_socket(net, CLIENT, "[::]:0"), || {
        let client = scene.start_client(&format!("{KILL_SWITCH} --listen 7000"));
        scene.wait_for_delivery();
        client
    });
    assert!(!net.sh(CLIENT, "ip rule; nft list tables").contains("6980\n"));
    on_other_port.stop(SIGTERM);

    net.start_as("", CLIENT, "").stop(SIGTERM);
    assert_eq!(net.kernel_state(), before);
    assert_eq!(scene.leaks(), [0.0; 0]);
}

fn a_name_that_never_resolves_is_told_and_holds_no_exit_back() {
    require(&["unshare"]);
    let lab = Lab::up("chain:2 --no-start");
    lab.sh(1, "echo 'hosts: files' > nsswitch.conf");
    let up =
        format!("mount --bind nsswitch.conf /etc/nsswitch.conf; exec tunhop up {INSTALL} --peer gone.test");
    let _client = lab.agent(1, &format!("unshare -m sh -ec '{up}'"));
    assert!(lab.ask(1, "status")["host_faults"][0].as_str().unwrap().contains("still leaves by its uplink"));

    lab.sh(2, "ip route add default dev to-n1");
    let mut exit = lab.agent(2, &format!("tunhop up {EXIT} --peer {}", lab.address(1, 2)));
    let is_routed = || lab.sh(1, "ip route show table all").contains("default dev tunhop0 table 6980");
    wait_until("the exit is used", is_routed);
    assert_eq!(lab.ask(1, "status")["host_faults"], serde_json::json!([]));
    exit.stop(SIGTERM);
    wait_until("the exit has gone", || lab.ask(1, "status")["exit"].is_null());
    assert!(is_routed());
}

fn a_second_node_cannot_take_the_exit_or_the_routes_of_the_first() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let first = lab.agent(1, &format!("tunhop up {INSTALL} --listen {}:6980", lab.address(1, 2)));
    let rules = lab.sh(1, "ip rule");
    let second = "tunhop up --set tun.name=second --state-dir second --socket second.sock";
    for (flags, reason) in [
        (format!("{INSTALL} --listen 7000 --peer localhost"), "port 6980 already lead this host to an exit"),
        ("--install-routes --listen 127.0.0.1:6980".into(), "another port"),
    ] {
        let refusal = fail(&mut lab.command(1, &format!("{second} {flags}")), 1);
        assert!(refusal.contains(reason), "{refusal}");
    }
    let _second = lab.agent(1, &format!("{second} --listen 127.0.0.1:6980"));
    assert_eq!(lab.sh(1, "ip rule"), rules);
    assert!(!first.log().contains("something else changed"));
}
