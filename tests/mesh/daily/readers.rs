//! What users other than the node's own may do.

use super::world::Resolver::Plain;
use super::world::{World, enlist, found};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![any_user_reads_and_only_root_changes, readers_cannot_crowd_the_owner_out]
}

/// Keeps 400 connections open to a socket, sends any request on each, and prints the first refusal.
const CROWD: &str = r#"
use IO::Socket::UNIX; $| = 1; $SIG{PIPE} = "IGNORE";
while ($socket = IO::Socket::UNIX->new(Peer => $ARGV[0])) {
    print $socket "$ARGV[1]\n" if $ARGV[1];
    push @open, $socket;
    next if @open <= 400;
    $oldest = shift @open; $oldest->blocking(0); $reply = <$oldest>;
    print $reply if $reply =~ /Err/ && !$refused++;
}"#;

fn any_user_reads_and_only_root_changes() {
    let world = World::new();
    let [vps, alice] = world.boot([Plain, Plain]);
    found(&vps, "service install");
    enlist(&vps, &alice, "alice", "up --detach");
    let reads = [
        "status",
        "members",
        "routes",
        "ping -c1 alice",
        "trace alice",
        "doctor",
        "ip alice",
        "exit",
        "health",
    ];
    for command in reads {
        vps.wait_for(&format!("tunhop {command}"));
    }
    for command in [
        "set proxy=1080",
        "exit auto",
        "invite eve",
        "revoke alice",
        "capture -w f",
        "exec true",
        "down",
        "leave -y",
        "service uninstall",
    ] {
        vps.refuses(&format!("tunhop {command}"), 1, &["sudo"]);
    }
    assert_eq!(vps.sh("sudo find /var/lib/tunhop -perm /077"), "");
    vps.sh("sudo tunhop set readers=owner; sudo tunhop status");
    for command in reads {
        assert!(vps.says(&format!("tunhop {command}")).contains("sudo"), "{command}");
    }
}

fn readers_cannot_crowd_the_owner_out() {
    require(&["setpriv", "perl"]);
    let lab = Lab::up("chain:2 --no-start");
    let folder = public_folder();
    let socket = folder.path().join("socket");
    let flag = format!("--socket {}", socket.display());
    let _agents = [lab.agent(1, &format!("tunhop up {flag}")), lab.agent(2, "tunhop up")];
    wait_until("n2 answers", || lab.works(1, &format!("tunhop ping -c1 n2 {flag}")));

    let crowd = |user: u32, request: &str| {
        let script =
            format!("exec setpriv --reuid {user} perl -e \"$CROWD\" {} '{request}'", socket.display());
        Background::spawn(shell(&script).env("CROWD", CROWD))
    };
    let crowds = [crowd(65_001, ""), crowd(65_002, r#"{"ask":"doctor"}"#), crowd(65_003, "")];
    crowds[0].wait_for_log("as many clients");
    lab.sh(1, &format!("tunhop set proxy=1080 {flag}; tunhop trace -c 100 n2 {flag}; tunhop capture -w f --duration 50ms {flag}"));
    assert_eq!(lab.ask(1, &format!("ping -c 20 -i 1ms n2 {flag}"))["received"], 20);
    assert_eq!(lab.sh(1, &format!("tunhop down {flag}")), "The node has stopped.\n");
}
