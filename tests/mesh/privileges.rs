//! What a node needs, and what it keeps.

use nix::sys::signal::{SIGHUP, SIGTERM};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_persistent_tun_made_by_root_needs_no_privilege_afterwards,
        a_node_keeps_only_the_capabilities_that_it_still_needs,
        with_readers_off_the_control_socket_admits_only_its_owner_and_root,
    ]
}

/// The permitted capabilities of all of a process's threads together.
fn capabilities(agent: &Background) -> u64 {
    let of_thread = |task: std::io::Result<std::fs::DirEntry>| {
        let status = std::fs::read_to_string(task.unwrap().path().join("status")).unwrap();
        assert!(status.contains("NoNewPrivs:\t1"));
        u64::from_str_radix(&status.split("CapPrm:\t").nth(1).unwrap()[..16], 16).unwrap()
    };
    std::fs::read_dir(format!("/proc/{}/task", agent.pid()))
        .unwrap()
        .map(of_thread)
        .fold(0, |all, some| all | some)
}

fn a_persistent_tun_made_by_root_needs_no_privilege_afterwards() {
    require(&["setpriv", "ping", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let _other = net.start_as("", 2, "");
    net.sh(CLIENT, "ip tuntap add tunhop0 mode tun user 65534");
    let advice = fail(
        &mut net.user(
            CLIENT,
            "tunhop up --secret-file secret --state-dir state1 --address 10.44.0.1/16,fd44::1/64",
        ),
        1,
    );
    net.sh(CLIENT, &advice.split_once("Run once:").unwrap().1.replace("sudo ", ""));
    for flags in ["--set threads=4", "--set tun.offload=false", ""] {
        let mut agent = net.start(CLIENT, flags);
        net.wait_for_ping(CLIENT, "fd44::2");
        transfer(connect(&net, CLIENT, 2, "10.44.0.2"), 10);
        assert_eq!(net.status(CLIENT)["offloads"]["tun_tso"], !flags.contains("offload"));
        assert!(agent.stop(SIGTERM).success());
    }
}

fn a_node_keeps_only_the_capabilities_that_it_still_needs() {
    require(&["setpriv", "ping", "busybox", "dnsmasq"]);
    const DAC_READ_SEARCH: u64 = 1 << 2;
    const NET_RAW: u64 = 1 << 13;
    let net = Internet::new();
    let with_net_admin = format!("{AS_NOBODY} --inh-caps +net_admin --ambient-caps +net_admin");
    let client = net.start_as(&with_net_admin, CLIENT, "--exit auto");
    assert_eq!(capabilities(&client), 0);

    // The secret is another user's, and a reload must read it.
    let relay = net.start_as("", 2, "");
    assert_eq!(capabilities(&relay), DAC_READ_SEARCH);
    relay.signal(SIGHUP);
    relay.wait_for_log("reloaded");

    net.sh(1, &format!("chown 0 {}/secret", net.home.path().display()));
    assert_eq!(capabilities(&net.start_as("", 6, "")), 0);
    assert_eq!(capabilities(&net.start_as("", 6, "--install-routes")), 0);
    let gateway = net.start_as("", 3, EXIT);
    assert_eq!(capabilities(&gateway), NET_RAW);
    net.wait_for_exit(Some("n3"));
    net.client(&format!("tunhop exec -- sh -ec 'ping -c1 -W20 {SERVER_V4}; ping -c1 -W20 {SERVER_V6}'"));
}

fn with_readers_off_the_control_socket_admits_only_its_owner_and_root() {
    require(&["setpriv"]);
    let lab = Lab::up("chain:2 --no-start");
    let folder = public_folder();
    let there =
        format!("cd {}; unset TUNHOP_CONFIG; export TUNHOP_SOCKET=$PWD/socket;", folder.path().display());
    let up = "./tunhop up --no-tun --state-dir state --set readers=owner";
    let agent = Background::spawn(
        &mut lab.command(1, &format!("{there} export TUNHOP_SECRET=$(tunhop secret); exec {AS_NOBODY} {up}")),
    );
    agent.wait_for_log("is up as");
    lab.sh(1, &format!("{there} ./tunhop status; {AS_NOBODY} ./tunhop status"));
    for loosening in ["", "chmod 666 socket;"] {
        let other = format!("{there} {loosening} setpriv --reuid 65533 ./tunhop status");
        assert!(fail(&mut lab.command(1, &other), 1).contains("sudo"));
    }
}
