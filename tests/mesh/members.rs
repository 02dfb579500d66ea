//! Inviting and revoking.

use std::net::UdpSocket;

use nix::sys::signal::{SIGKILL, SIGTERM};

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        an_invited_node_pings_across_two_hops_while_its_inviter_is_offline,
        a_key_need_not_travel_and_joining_overwrites_nothing_unasked,
        a_revoked_member_is_cut_off_in_every_mode_and_stays_out_even_for_those_who_were_away,
        a_misbehaving_member_cannot_spoof_read_announce_or_revoke,
        an_exit_cannot_take_over_a_subnet,
        a_kill_at_any_step_of_a_write_loses_no_identity_and_no_revocation,
        a_full_disk_loses_nothing_and_is_caught_up_with,
    ]
}

fn an_invited_node_pings_across_two_hops_while_its_inviter_is_offline() {
    require(&["ping"]);
    // n1 invites. The new member's host is n4, whose only link is to n3.
    let lab = Lab::up("chain:4 --no-start --set routing.mode=fisheye");
    let [mut inviter, _n2, _n3] = [1, 2, 3].map(|node| lab.agent(node, "tunhop up"));
    lab.sh(1, "tunhop invite dana --peer 198.18.0.18 --group ops,eu > line");
    assert_eq!(lab.sh(1, "wc -l < line; stat -c %a line"), "1\n600\n");
    assert!(fail(&mut lab.command(1, "tunhop invite Dana"), 1).contains("already a member"));
    assert_eq!(lab.member(1, "dana")["reachable"], false);
    inviter.stop(SIGTERM);

    assert!(
        fail(&mut lab.command(4, "tunhop join --state-dir dana $(cut -c-300 line)"), 2).contains("damaged")
    );
    lab.sh(4, "echo Your tunhop 1 invitation: | cat - line | fold -w 50 | sed 's/^/> /; s/$/\\r/' | tunhop join --state-dir dana");
    let dana = lab.agent(4, &(from_state("dana") + " --secret-file only-on-other-hosts"));
    lab.wait_for_ping(4, "10.44.0.2");
    lab.wait_for_ping(4, "fd44::2");
    let seen = lab.member(2, "dana");
    assert_eq!(seen["path"], "relayed", "{seen}");
    assert_eq!(seen["via"], "n3", "{seen}");
    assert_eq!(seen["hops"], 2, "{seen}");
    assert_eq!(seen["groups"][1], "eu", "{seen}");
    assert_eq!(lab.ask(4, "status")["mode"], "fisheye");
    assert!(lab.sh(4, "tunhop members --wide").contains("through n3, 2 hops"));
    assert!(!dana.log().contains("tunhop1i"));
    assert!(fail(&mut lab.command(4, "tunhop invite eve"), 1).contains("holds the mesh's secret"));
    assert!(fail(&mut lab.command(4, "tunhop revoke n2"), 1).contains("only a node that holds"));
}

fn a_key_need_not_travel_and_joining_overwrites_nothing_unasked() {
    require(&["ping"]);
    let lab = Lab::up("chain:2 --no-start");
    let _inviter = lab.agent(1, "tunhop up");
    lab.sh(1, "tunhop invite bob --key $(tunhop key --state-dir bob) --announce 192.0.2.0/24 > bob.line; tunhop invite eve > eve.line");
    let refusal = |script: &str, code| fail(&mut lab.command(2, script), code);
    assert!(refusal("tunhop join --state-dir other < bob.line", 1).contains("does not have"));
    assert!(refusal("tunhop join --state-dir bob < eve.line", 1).contains("--force"));
    lab.sh(2, "tunhop join --state-dir bob < bob.line; tunhop join --state-dir bob $(cat bob.line)");
    assert!(refusal("tunhop join --state-dir bob < eve.line", 1).contains("the identity of bob"));
    assert!(
        refusal(&format!("{} --announce 0.0.0.0/0", from_state("bob")), 2)
            .contains("does not grant 0.0.0.0/0")
    );
    assert!(!refusal("tunhop up $(cat eve.line)", 2).contains("tunhop1i"));

    let mut bob = lab.agent(2, &format!("{} --announce 192.0.2.0/25", from_state("bob")));
    wait_until("n1 uses the grant", || lab.sh(1, "tunhop routes").contains("192.0.2.0/25"));
    bob.stop(SIGTERM);
    assert!(lab.sh(2, "tunhop join --force --state-dir bob < eve.line").contains("Joined as eve"));
}

fn a_revoked_member_is_cut_off_in_every_mode_and_stays_out_even_for_those_who_were_away() {
    require(&["ping"]);
    for mode in ["olsr", "fisheye", "cluster", "reactive"] {
        // n1 - n2 - n3 - mallory - n1. n3 is away at the time, and n1 is when it returns.
        let lab = Lab::up(&format!("ring:4 --no-start --set routing.mode={mode}"));
        let start = |node| lab.agent(node, "tunhop up");
        let [mut n1, mut n2, mut n3] = [1, 2, 3].map(start);
        let address = lab.enlist(1, 4, "mallory", "--peer 198.18.0.10,198.18.0.26");
        lab.sh(4, "cp -r mallory before");
        let mut mallory = lab.agent(4, &from_state("mallory"));
        for node in 1..=3 {
            lab.wait_for_ping(node, &address);
        }
        n3.stop(SIGTERM);

        assert!(
            fail(&mut lab.command(1, "tunhop revoke n2"), 1)
                .contains("a holder of the secret cannot be revoked")
        );
        assert!(fail(&mut lab.command(1, "tunhop revoke nobody"), 1).contains("no member is called"));
        lab.sh(1, "tunhop revoke mallory");
        n2.wait_for_log("mallory has been revoked");
        mallory.wait_for_log("this node has been revoked");
        assert!(!lab.pings(1, &address), "{mode}");
        assert!(!lab.pings(2, &address), "{mode}");
        for agent in [&mut n1, &mut n2, &mut mallory] {
            agent.stop(SIGKILL);
        }

        let _n2 = start(2);
        let n3 = start(3);
        n3.wait_for_log("mallory has been revoked");
        // mallory returns with a copy of its state from before the revocation.
        let _n1 = start(1);
        let mallory = lab.agent(4, &from_state("before"));
        mallory.wait_for_log("this node has been revoked");
        assert!((1..=3).all(
            |node| lab.member(node, "mallory")["revoked"] == true && lab.link(node, "mallory").is_null()
        ));
        assert!(!lab.pings(4, "10.44.0.3"));
        lab.wait_for_ping(1, "10.44.0.3");
    }
}

fn a_misbehaving_member_cannot_spoof_read_announce_or_revoke() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let _agents = [lab.agent(1, "tunhop up"), lab.agent(3, "tunhop up")];
    let address = lab.enlist(1, 2, "rogue", "--peer 198.18.0.2 --announce 198.51.100.0/24");
    let mut rogue = lab.insider(2, "rogue");
    lab.wait_for_ping(1, "10.44.0.3");

    let listener = lab.within(3, || UdpSocket::bind("10.44.0.3:9000").unwrap());
    listener.set_read_timeout(Some(PATIENCE)).unwrap();
    let receive = || {
        let mut text = [0; 7];
        listener.recv(&mut text).map(|_| text).unwrap()
    };
    lab.within(1, || UdpSocket::bind("0.0.0.0:0").unwrap().send_to(b"private", "10.44.0.3:9000").unwrap());
    assert_eq!(&receive(), b"private");
    rogue.tell("report");
    rogue.wait_for_log("read 0.");
    assert!(!rogue.log().contains("relayed 0"));

    rogue.tell("announce 192.0.2.0/24");
    for (source, text) in [("10.44.0.1", "spoofed"), ("192.0.2.1", "spoofed"), (&address, "its-own")] {
        rogue.tell(&format!("send {source} 10.44.0.3 {text}"));
    }
    assert_eq!(&receive(), b"its-own");
    assert_eq!(lab.drops(3, "spoofed_source"), 2);
    lab.sh(3, "tunhop capture -w olsr.pcap --duration 1s; od -An -v -tx1 olsr.pcap | tr -d ' \\n' | grep -q c0000200ffffff00");
    assert!(!lab.sh(3, "tunhop routes").contains("192.0.2.0"));
    rogue.tell("announce 198.51.100.0/24");
    wait_until("what was granted counts", || lab.sh(3, "tunhop routes").contains("198.51.100.0/24"));

    rogue.tell("revoke n3");
    wait_until("both have seen the forgery", || [1, 3].iter().all(|&node| lab.drops(node, "forged") > 0));
    assert!([1, 3].iter().all(|&node| lab.member(node, "n3")["revoked"] == false));
}

fn an_exit_cannot_take_over_a_subnet() {
    require(&["ping"]);
    for grant in ["--exit", "--announce 0.0.0.0/0"] {
        // n1 is the office's gateway, n2 the exit and n3 a client.
        let lab = Lab::up("chain:3 --no-start");
        let _agents =
            [lab.agent(1, "tunhop up --announce 192.168.1.0/24"), lab.agent(3, "tunhop up --exit auto")];
        lab.enlist(1, 2, "vps", &format!("--peer 198.18.0.2 {grant}"));
        let honest = format!("{} --announce 192.168.1.0/25", from_state("vps"));
        assert!(fail(&mut lab.command(2, &honest), 2).contains("does not grant 192.168.1.0/25"));

        let mut vps = lab.insider(2, "vps");
        lab.wait_for_ping(3, "10.44.0.1");
        vps.tell("announce 192.168.1.0/25,0.0.0.0/0");
        wait_until("n3 uses the exit", || lab.ask(3, "status")["exit"] == "vps");
        wait_until("n3 uses the office's gateway", || lab.sh(3, "tunhop routes").contains("192.168.1.0/24"));
        assert!(!lab.sh(3, "tunhop routes").contains("192.168.1.0/25"), "{grant}");
    }
}

fn a_kill_at_any_step_of_a_write_loses_no_identity_and_no_revocation() {
    require(&["cc"]);
    let lab = Lab::up("chain:1 --no-start --set tun.enabled=false");
    let faulty = |file: &str, step| format!("{} FAULT_FILE={file} FAULT_KILL_AT={step}", preload_faults());
    let mut agent = lab.agent(1, "tunhop up --state-dir n1");
    lab.enlist(1, 1, "first", "");
    lab.sh(1, "tunhop invite second > second.invitation; tunhop revoke first");
    agent.stop(SIGTERM);

    // Kills at step 1, 2 and so on until the write completes, which must take more than four steps.
    let survives_each_step =
        |survives: &dyn Fn(usize) -> bool| assert!((1..30).find(|&step| survives(step)).unwrap() > 4);
    survives_each_step(&|step| {
        lab.sh(1, "rm -rf copy; cp -r n1 copy");
        let mut agent = lab.agent(1, &format!("{} tunhop up --state-dir copy", faulty("revoked.", step)));
        let has_survived = lab.works(1, "tunhop revoke second");
        agent.stop(SIGKILL);
        let _agent = lab.agent(1, "tunhop up --state-dir copy");
        assert_eq!(lab.member(1, "first")["revoked"], true);
        assert!(!has_survived || lab.member(1, "second")["revoked"] == true);
        has_survived
    });
    survives_each_step(&|step| {
        lab.sh(1, "rm -rf copy; cp -r first copy");
        let has_survived = lab.works(
            1,
            &format!(
                "{} tunhop join --force --state-dir copy < second.invitation",
                faulty("invitation", step)
            ),
        );
        let name = lab.ask(1, "check --state-dir copy")["name"].clone();
        assert!(name == "second" || (name == "first" && !has_survived), "{name} at step {step}");
        has_survived
    });
    survives_each_step(&|step| {
        let has_survived =
            lab.works(1, &format!("{} tunhop key --state-dir new{step}", faulty("node.key", step)));
        let key = || lab.sh(1, &format!("tunhop key --state-dir new{step}"));
        assert_eq!(key(), key());
        has_survived
    });
}

fn a_full_disk_loses_nothing_and_is_caught_up_with() {
    require(&["unshare"]);
    let lab = Lab::up("chain:1 --no-start --set tun.enabled=false");
    let mut holder = lab.spawn(
        1,
        "unshare -m sh -ec 'mkdir disk; mount -t tmpfs -o size=64k none disk; echo ready; exec sleep 600'",
    );
    holder.wait_for_log("ready");
    let disk = format!("/proc/{}/root{}", holder.pid(), lab.path("disk").display());
    let start = || {
        lab.agent(
            1,
            &format!("nsenter -m -t {} tunhop up --state-dir {}", holder.pid(), lab.path("disk").display()),
        )
    };
    let is_revoked = |name| lab.member(1, name)["revoked"] == true;

    let mut agent = start();
    let key = lab.sh(1, &format!("tunhop invite a; tunhop invite b; tunhop revoke a; cat /dev/zero > {disk}/filler || cat {disk}/node.key"));
    assert!(fail(&mut lab.command(1, "tunhop invite c"), 1).contains("No space left"));
    assert!(fail(&mut lab.command(1, "tunhop revoke b"), 1).contains("No space left"));
    assert!(is_revoked("b"));
    agent.stop(SIGKILL);
    agent = start();
    assert!(is_revoked("a"));
    assert!(key.ends_with(&lab.sh(1, &format!("cat {disk}/node.key"))));

    assert!(!lab.works(1, "tunhop revoke b"));
    assert!(!lab.works(1, "tunhop doctor"));
    lab.sh(1, &format!("rm {disk}/filler"));
    agent.wait_for_log("up to date again");
    agent.stop(SIGKILL);
    let _agent = start();
    assert!(is_revoked("a"));
    assert!(is_revoked("b"));
    holder.stop(SIGKILL);
}
