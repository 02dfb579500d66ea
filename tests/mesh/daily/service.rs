//! `service install`, `up --detach`, `down` and `leave`.

use super::machine::USER;
use super::world::Resolver::Plain;
use super::world::{World, enlist, found, invite};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_service_takes_over_a_node_with_its_flags_and_survives_crashes_and_power_cuts,
        a_user_without_root_gets_a_service_that_starts_at_boot,
        the_packaged_service_dials_the_peers_of_the_invitation,
        down_stops_a_node_however_it_was_started,
        a_detached_node_returns_its_error_and_its_log_is_bounded,
    ]
}

fn the_service_takes_over_a_node_with_its_flags_and_survives_crashes_and_power_cuts() {
    let world = World::new();
    let [vps, mut alice] = world.boot([Plain, Plain]);
    found(&vps, "service install");
    let secret = vps.sh("sudo cat /var/lib/tunhop/mesh.secret");
    alice.sh(&format!("sudo mv /usr/local/bin/tunhop .; echo {} > secret", secret.trim()));
    alice.sh("sudo ./tunhop up --detach --secret-file secret --peer vps.example.org --name laptop");
    alice.sh("sudo ./tunhop service install --proxy 1080; sudo rm secret tunhop");
    let addresses = alice.ask("status")["addresses"].clone();
    assert_eq!(alice.sh("pgrep -cx tunhop"), "1\n");

    let pid = alice.ask("status")["pid"].clone();
    alice.sh(&format!("sudo kill -9 {pid}"));
    alice.wait_for(&format!("tunhop status --json | grep '\"pid\"' | grep -vw {pid}"));
    alice.wait_for("grep -q vps /etc/hosts");
    alice.cut_power_and_boot();
    vps.wait_for("ping -c1 -W1 laptop");
    assert_eq!(alice.ask("status")["addresses"], addresses);
    assert_eq!(alice.ask("status")["proxy"], "127.0.0.1:1080");
    assert_eq!(alice.sh("grep -c 'BEGIN tunhop' /etc/hosts"), "1\n");
    assert!(alice.sh("sudo tunhop logs").contains("laptop is up as"));

    assert!(alice.sh("sudo tunhop down").contains("next boot"));
    assert_eq!(alice.says("systemctl is-active tunhop"), "inactive\n");
    alice.refuses("tunhop status", 1, &["the service is stopped", "sudo tunhop service install"]);

    // A file that was named once stays, and an installation that fails leaves all as it was.
    alice.sh("echo 'http: 6981' | sudo tee /etc/node.yaml; sudo tunhop service install -c /etc/node.yaml");
    alice.sh("sudo tunhop down; sudo tunhop service install");
    alice.refuses(
        "sudo tunhop service install --listen 192.0.2.1:1",
        1,
        &["as before", "cannot listen on 192.0.2.1:1"],
    );
    assert_eq!(alice.ask("status")["http"], "127.0.0.1:6981");
    alice.sh("sudo systemctl restart tunhop; sudo tunhop service uninstall");
    alice.reboot();
    alice.refuses("tunhop status", 1, &["no node answers"]);
}

fn a_user_without_root_gets_a_service_that_starts_at_boot() {
    let world = World::new();
    let [vps, mut alice] = world.boot([Plain, Plain]);
    found(&vps, "up --detach");
    invite(&vps, &alice, "alice");
    alice.sh("tunhop join alice.txt");
    alice.refuses("tunhop service install", 1, &["no service manager", "sudo"]);

    // This is what a login does.
    let session = "export XDG_RUNTIME_DIR=/run/user/$UID;";
    alice.sh(&format!("sudo loginctl enable-linger {USER}"));
    alice.wait_for(&format!("{session} systemctl --user show-environment"));
    alice.refuses(&format!("{session} tunhop service install"), 1, &["cannot create the TUN"]);
    assert!(
        alice.sh(&format!("{session} tunhop service install --no-tun --expose 22")).contains("at every boot")
    );
    alice.reboot();
    vps.wait_for("ssh-keyscan -T1 alice | grep ssh-");
    alice.refuses("sudo tunhop status", 1, &[&format!("the user {USER} runs one"), "--socket"]);
    alice.sh(&format!("{session} tunhop leave --yes; ! pgrep tunhop"));
    assert_eq!(alice.sh("find . -name '*tunhop*'"), "");
}

fn the_packaged_service_dials_the_peers_of_the_invitation() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    found(&vps, "up --detach");
    let mut unpack = alice.as_root(
        r#"mv /usr/local/bin/tunhop /usr/bin; mkdir /etc/tunhop; printf %s "$0" > /lib/systemd/system/tunhop.service
           printf 'secret_file: mesh.secret\npeers: []\n' > /etc/tunhop/tunhop.yaml"#,
    );
    succeed(unpack.arg(include_str!("../../../packaging/tunhop.service")));
    enlist(&vps, &alice, "alice", "service install");
    alice.sh("sudo systemctl reload tunhop");
    assert_eq!(
        alice.sh("systemctl show --value -p FragmentPath tunhop"),
        "/lib/systemd/system/tunhop.service\n"
    );
    alice.wait_for("ping -c1 -W1 vps");
}

fn down_stops_a_node_however_it_was_started() {
    let world = World::new();
    let [host] = world.boot([Plain]);
    host.sh("sudo tunhop init");
    let hosts = host.sh("cat /etc/hosts");
    for mishap in ["kill -HUP $pid", "kill -STOP $pid", "rm /run/tunhop/control.sock"] {
        succeed(&mut host.as_root("setsid tunhop up > /dev/null 2>&1 &"));
        host.wait_for("grep -q mesh.internal /etc/hosts");
        let pid = host.ask("status")["pid"].to_string();
        host.refuses("tunhop down", 1, &["sudo"]);
        host.sh(&format!("pid={pid}; sudo {mishap}"));
        host.refuses("sudo tunhop up", 1, &[&format!("process {pid}"), "tunhop down"]);
        assert_eq!(host.sh("sudo tunhop down"), "The node has stopped.\n");
        assert_eq!(host.says("pgrep -r R,S,D,T tunhop"), "");
        assert!(!host.works("ip link show tunhop0"));
        assert_eq!(host.sh("cat /etc/hosts"), hosts);
    }
    assert_eq!(host.sh("sudo tunhop down"), "No node is running.\n");

    let second = "--state-dir second --socket second.sock --listen 7000 --no-tun";
    host.sh(&format!("sudo tunhop up --detach; tunhop init --state-dir second; tunhop up --detach {second}"));
    let log = host.sh("sudo tunhop logs --state-dir second");
    assert!(log.contains("is up as"), "{log}");
    assert_ne!(log, host.sh("sudo tunhop logs"));
    host.refuses("sudo tunhop logs --socket third.sock", 1, &["no node answers", "--state-dir"]);
    host.sh("tunhop down --state-dir second; sudo tunhop down --socket second.sock; tunhop status");
    host.refuses("sudo tunhop leave", 2, &["secret", "--yes"]);
    host.sh("sudo touch /var/lib/tunhop/notes; sudo tunhop leave --yes");
    assert_eq!(host.sh("sudo ls /var/lib/tunhop"), "notes\n");
}

fn a_detached_node_returns_its_error_and_its_log_is_bounded() {
    let world = World::new();
    let [host] = world.boot([Plain]);
    host.sh("sudo tunhop init");
    host.refuses("sudo tunhop up --detach --proxy 22", 1, &["cannot listen on 127.0.0.1:22"]);
    host.refuses("sudo tunhop up --detach --set pears=1", 2, &["did you mean `peers`"]);
    let log = "/var/lib/tunhop/tunhop.log";
    host.sh(&format!("sudo truncate -s 1048000 {log}"));
    assert!(host.sh("sudo tunhop up --detach").contains(log));
    assert_eq!(host.ask("status")["log"], log);
    host.sh("for n in $(seq 20); do sudo tunhop set proxy=$((2000 + n)); done");
    let sizes = host.sh(&format!("sudo stat -c %s {log} {log}.1"));
    assert!(sizes.lines().all(|size| size.parse::<u64>().unwrap() <= 1 << 20), "{sizes}");
    assert!(host.sh("sudo tunhop logs").contains("changed proxy"));
}
