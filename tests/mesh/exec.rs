//! `tunhop exec`.

use std::os::unix::process::ExitStatusExt;

use nix::sys::signal::SIGTERM;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        dig_and_ping_work_and_there_is_no_other_network,
        the_command_keeps_its_user_its_exit_status_and_its_signals,
        the_host_the_proxy_and_two_commands_share_one_address_and_even_one_port,
    ]
}

fn dig_and_ping_work_and_there_is_no_other_network() {
    require(&["setpriv", "dig", "ping", "busybox", "dnsmasq"]);
    let net = Internet::new();
    net.sh(3, "echo 0 65534 > /proc/sys/net/ipv4/ping_group_range");
    let _agents = net.start_chain("", "");
    for how in ["", "+tcp", &format!("@{SERVER_V4}")] {
        assert_eq!(
            net.client(&format!("tunhop exec -- dig +short {how} www.example.test AAAA")),
            format!("{SERVER_V6}\n")
        );
    }
    assert_eq!(net.client("tunhop exec -- dig +short long.example.test TXT").matches('x').count(), 2250);
    net.client("tunhop exec -- sh -ec 'for v in -4 -6; do ping $v -c2 -A www.example.test; ping $v -c1 -s 2000 www.example.test; done'");
    assert!(net.client("tunhop exec -- sh -c 'ping -c1 192.168.0.1 || true'").contains("Unreachable"));
    let links = net.client("tunhop exec -- ip -brief link show up");
    assert_eq!(
        links.lines().map(|line| line.split(' ').next().unwrap()).collect::<Vec<_>>(),
        ["lo", "tunhop0"]
    );
}

fn the_command_keeps_its_user_its_exit_status_and_its_signals() {
    require(&["setpriv", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let agent = net.start(CLIENT, "--no-tun");
    let descriptors = || std::fs::read_dir(format!("/proc/{}/fd", agent.pid())).unwrap().count();
    let identity = "tunhop exec -- sh -c 'id -u; id -g; grep CapEff /proc/self/status'";
    assert_eq!(net.client(identity), "65534\n65534\nCapEff:\t0000000000000000\n");
    let before = descriptors();
    assert!(succeed(&mut net.command_as("", CLIENT, identity)).starts_with("0\n0\n"));
    fail(&mut net.user(CLIENT, "tunhop exec -- sh -c 'exit 42'"), 42);
    assert!(fail(&mut net.user(CLIENT, "tunhop exec -- no-such-program"), 127).contains("no-such-program"));

    let mut sleeper =
        Background::spawn(&mut net.user(CLIENT, "tunhop exec -- sh -c 'echo running; exec sleep 60'"));
    sleeper.wait_for_log("running");
    assert_eq!(sleeper.stop(SIGTERM).signal(), Some(15));
    wait_until("the node has let go of its guests", || descriptors() <= before);
}

fn the_host_the_proxy_and_two_commands_share_one_address_and_even_one_port() {
    require(&["curl", "ping", "busybox"]);
    let lab = Lab::up("chain:2 --set proxy=1080");
    lab.sh(2, "mkdir www; head -c 20000000 /dev/urandom > www/big");
    let _server = lab.spawn(2, "busybox httpd -f -p 80 -h www");
    wait_until("the server listens", || lab.works(2, "curl -I 127.0.0.1"));
    lab.sh(1, "get='curl -sS -m 30 --local-port 40000'
        $get 10.44.0.2/big -o 1 & tunhop exec -- $get n2/big -o 2 & tunhop exec -- $get n2/big -o 3 &
        curl -sS -m 30 -x socks5h://127.0.0.1:1080 n2/big -o 4; wait; for n in 1 2 3 4; do cmp $n www/big; done");
    lab.sh(1, "tunhop exec -- ping -c1 -s 5000 n2; ping -c1 -s 5000 10.44.0.2");
    lab.sh(2, "curl -sS -x socks5h://127.0.0.1:1080 n2/big | cmp www/big");
}
