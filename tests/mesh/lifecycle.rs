//! Starting, stopping, crashing and reloading.

use nix::sys::signal::{SIGHUP, SIGKILL, SIGTERM};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        two_hosts_need_only_the_secret_and_keep_their_addresses,
        sigterm_tells_the_neighbors_and_leaves_nothing,
        any_node_comes_back_from_kill_9,
        the_wall_clock_does_not_matter,
        a_tun_that_cannot_be_opened_is_explained,
        a_second_node_is_told_what_is_taken_and_a_damaged_key_is_kept,
        sighup_applies_new_peers_and_keeps_the_old_on_a_bad_file,
        a_service_manager_hears_of_readiness_health_reloads_and_the_end,
    ]
}

fn two_hosts_need_only_the_secret_and_keep_their_addresses() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let secret = lab.sh(1, "tunhop secret");
    let start = |node, flags| {
        lab.agent(
            node,
            &format!(
                "-u TUNHOP_CONFIG TUNHOP_SECRET={} tunhop up --state-dir state{node} {flags}",
                secret.trim()
            ),
        )
    };
    let mut first = start(1, "");
    let second = start(2, "--peer 198.18.0.2");
    let addresses = lab.ask(1, "status")["addresses"].clone();
    for (address, start, length) in [(&addresses[0], "10.44.", "/16"), (&addresses[1], "fd", "/64")] {
        lab.wait_for_ping(
            2,
            address
                .as_str()
                .unwrap()
                .strip_suffix(length)
                .filter(|address| address.starts_with(start))
                .unwrap(),
        );
    }
    assert_eq!(lab.sh(1, "stat -c %a state1 state1/node.key $TUNHOP_SOCKET"), "700\n600\n666\n");
    assert_eq!(lab.sh(1, "stat -c %a state1/* | sort -u"), "600\n");
    assert!(!(first.log() + &second.log()).contains(&secret[10..30]));

    first.stop(SIGKILL);
    let _first = start(1, "");
    assert_eq!(lab.ask(1, "status")["addresses"], addresses);
}

fn sigterm_tells_the_neighbors_and_leaves_nothing() {
    require(&["ip", "ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let first = lab.agent(1, "tunhop up");
    let mut second = lab.agent(2, "tunhop up");
    lab.wait_for_ping(1, "10.44.0.2");
    assert!(second.stop(SIGTERM).success());
    first.wait_for_log("link down to n2 (10.44.0.2): it said goodbye");
    assert!(lab.works(2, "! ip link show tunhop0 && ! test -e $TUNHOP_SOCKET && ! ip route | grep 10.44"));
}

fn any_node_comes_back_from_kill_9() {
    require(&["ping"]);
    let lab = Lab::up("chain:4 --no-start");
    let mut agents = [1, 2, 3, 4].map(|node| lab.agent(node, "tunhop up --announce 192.0.2.0/24"));
    lab.wait_for_ping(1, "10.44.0.4");
    for node in 1..=4 {
        agents[node - 1].stop(SIGKILL);
        agents[node - 1] = lab.agent(node, "tunhop up");
        lab.wait_for_ping(1, "10.44.0.4");
    }
    wait_until("the old runs' prefix is gone", || {
        (1..=4).all(|node| !lab.sh(node, "tunhop routes").contains("192.0.2.0"))
    });
}

fn the_wall_clock_does_not_matter() {
    require(&["cc", "ping"]);
    let lab = Lab::up("chain:3 --no-start --set keys.rotate_after=1s");
    lab.sh(1, "echo 5 > clock");
    let agents = [1, 2, 3].map(|node| {
        lab.agent(
            node,
            &format!("{} {} tunhop up", preload_faults(), if node == 2 { "" } else { "FAULT_CLOCK=clock" }),
        )
    });
    lab.wait_for_ping(1, "10.44.0.3");
    assert!(agents[0].log().starts_with("1970-"));
    assert!(!agents[1].log().starts_with("1970-"));
    let handshakes = || lab.ask(1, "neighbors")[0]["handshakes"].as_u64().unwrap();
    for seconds in [4_000_000_000u64, 1000] {
        lab.sh(1, &format!("echo {seconds} > clock"));
        let before = handshakes();
        wait_until("the keys rotate twice", || {
            assert!(lab.works(1, "ping -c1 -W20 10.44.0.3"), "a ping was lost");
            handshakes() >= before + 2
        });
    }
    assert!(agents.iter().all(|agent| !agent.log().contains("link down")));
}

fn a_tun_that_cannot_be_opened_is_explained() {
    require(&["setpriv", "unshare"]);
    let lab = Lab::up("chain:1 --no-start");
    let folder = public_folder();
    let up = |device: &str| {
        let up = format!(
            "cd {} && unset TUNHOP_CONFIG && TUNHOP_SECRET=$(./tunhop secret) {AS_NOBODY} ./tunhop up --state-dir s --socket c",
            folder.path().display()
        );
        fail(
            lab.command(1, "unshare -m sh -ec \"$INNER\"")
                .env("INNER", format!("mount -t tmpfs none /dev/net; {device}; {up}")),
            1,
        )
    };
    assert!(up("true").contains("/dev/net/tun is missing. Run `sudo modprobe tun`"));
    assert!(up("mknod -m 600 /dev/net/tun c 10 200").contains("chmod 0666 /dev/net/tun"));
    assert!(up("mknod -m 666 /dev/net/tun c 10 200").contains("setcap cap_net_admin+ep"));
    assert!(!folder.path().join("c").exists());
}

fn a_second_node_is_told_what_is_taken_and_a_damaged_key_is_kept() {
    require_root();
    let lab = Lab::up("chain:1");
    for (flags, remedy) in [
        ("", "--state-dir"),
        ("--state-dir s", "--socket"),
        ("--state-dir s --socket c", "--listen"),
        ("--state-dir s --socket c --listen 7000", "--tun-name"),
    ] {
        assert!(fail(&mut lab.command(1, &format!("tunhop up {flags}")), 1).contains(remedy));
    }
    assert_eq!(lab.ask(1, "status")["name"], "n1");
    assert!(
        fail(&mut lab.command(1, "truncate -s 30 s/node.key; tunhop up --state-dir s"), 1)
            .contains("node.key is damaged")
    );
    assert_eq!(lab.sh(1, "stat -c %s s/node.key"), "30\n");
}

fn sighup_applies_new_peers_and_keeps_the_old_on_a_bad_file() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    lab.sh(2, "cp $TUNHOP_CONFIG linked.yaml; sed -i /^peers/d $TUNHOP_CONFIG");
    let _first = lab.agent(1, "tunhop up");
    let second = lab.agent(2, "tunhop up");
    assert!(!lab.pings(2, "10.44.0.1"));
    lab.sh(2, "cp linked.yaml $TUNHOP_CONFIG");
    second.signal(SIGHUP);
    lab.wait_for_ping(2, "10.44.0.1");
    lab.sh(2, "echo 'pears: 1' >> $TUNHOP_CONFIG");
    second.signal(SIGHUP);
    second.wait_for_log("keeping the old settings");
    assert!(lab.works(2, "ping -c1 -W20 10.44.0.1"));
}

fn a_service_manager_hears_of_readiness_health_reloads_and_the_end() {
    require_root();
    let lab = Lab::up("chain:2 --no-start");
    let manager = std::os::unix::net::UnixDatagram::bind(lab.path("notify")).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let hears = |word: &str| {
        let mut buffer = [0; 256];
        wait_until(word, || {
            manager.recv(&mut buffer).map(|length| buffer[..length].starts_with(word.as_bytes())).unwrap()
        });
    };
    let agent = lab.spawn(1, "NOTIFY_SOCKET=$PWD/notify WATCHDOG_USEC=200000 WATCHDOG_PID=$$ tunhop up");
    hears("READY=1");
    lab.sh(1, "tunhop status; ip link show tunhop0");
    for _ in 0..3 {
        hears("WATCHDOG=1");
    }
    agent.signal(SIGHUP);
    hears("RELOADING=1");
    hears("READY=1");
    agent.signal(SIGTERM);
    hears("STOPPING=1");
}
