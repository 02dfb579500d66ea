//! Rules on the TUN, on exposed ports and at a gateway.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use nix::sys::signal::SIGHUP;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        rules_guard_the_tun_and_a_reload_ends_only_what_is_no_longer_allowed,
        rules_guard_exposed_ports_and_the_use_of_a_gateway,
    ]
}

/// Whether a byte gets from the first end of a connection to the second.
fn carries([from, to]: &mut [TcpStream; 2], patience: Duration) -> bool {
    to.set_read_timeout(Some(patience)).unwrap();
    from.write_all(b"x").is_ok() && to.read_exact(&mut [0]).is_ok()
}

fn rules_guard_the_tun_and_a_reload_ends_only_what_is_no_longer_allowed() {
    require(&["ping"]);
    let lab = Lab::up("chain:3 --no-start");
    let write = |firewall: &str| {
        drop(lab.sh(2, &format!("cat \"$TUNHOP_CONFIG\" - > \"$TUNHOP_CONFIG.2\" <<END\n{firewall}\nEND")))
    };
    write("");
    let agents = [
        lab.agent(1, "tunhop up"),
        lab.agent(2, "tunhop up -c \"$TUNHOP_CONFIG.2\""),
        lab.agent(3, "tunhop up --set groups=ops"),
    ];
    let reload = |firewall: &str| {
        let before = agents[1].log().matches("reloaded").count();
        write(firewall);
        agents[1].signal(SIGHUP);
        wait_until("n2 reloads", || agents[1].log().matches("reloaded").count() > before);
    };
    let connect = |from, to, port| {
        lab.wait_for_ping(from, &format!("10.44.0.{to}"));
        let listener = lab.within(to, || TcpListener::bind(("0.0.0.0", port)).unwrap());
        [
            lab.within(from, || TcpStream::connect(format!("10.44.0.{to}:{port}")).unwrap()),
            listener.accept().unwrap().0,
        ]
    };
    let mut kept = connect(1, 2, 22);
    let mut ended = connect(1, 2, 80);
    let mut outgoing = connect(2, 1, 7);
    outgoing.reverse();
    lab.wait_for_ping(3, "10.44.0.2");

    reload("firewall:\n  allow:\n    - {from: n1, port: 22/tcp}\n    - {group: ops, protocol: [icmp, udp]}");
    wait_until("n1's pings are denied", || !lab.pings(1, "10.44.0.2"));
    assert!(carries(&mut kept, PATIENCE));
    assert!(carries(&mut outgoing, PATIENCE));
    assert!(!carries(&mut ended, Duration::from_millis(300)));
    // These pings go in fragments, in both families and both directions.
    for family in ["10.44.0.", "fd44::"] {
        lab.sh(3, &format!("ping -c1 -W20 -s 5000 {family}2"));
        lab.sh(2, &format!("ping -c1 -W20 -s 5000 {family}1"));
        assert!(!lab.pings(1, &format!("-s 5000 {family}2")));
    }
    let closed = lab.within(2, || UdpSocket::bind("0.0.0.0:0").unwrap());
    closed.connect("10.44.0.1:9").unwrap();
    closed.set_read_timeout(Some(PATIENCE)).unwrap();
    closed.send(b"x").unwrap();
    assert_eq!(closed.recv(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionRefused);
    assert!(lab.drops(2, "firewall") > 0);

    write("firewall:\n  allow: [{from: n1, prot: 80}]");
    agents[1].signal(SIGHUP);
    agents[1].wait_for_log("unknown key `prot`");
    assert!(carries(&mut kept, PATIENCE));
    assert!(!lab.pings(1, "10.44.0.2"));
    reload("");
    lab.wait_for_ping(1, "10.44.0.2");
}

fn rules_guard_exposed_ports_and_the_use_of_a_gateway() {
    require(&["setpriv", "curl", "busybox", "dnsmasq", "dig"]);
    let net = Internet::new();
    let _server = net.spawn(3, "busybox httpd -f -p 127.0.0.1:8000 -h www");
    let _agents = [
        net.start(1, "--no-tun --exit auto --proxy 1080"),
        net.start(2, "--no-tun --exit auto --proxy 1080 --set dns=5353"),
        net.start(
            3,
            &format!("{EXIT} --expose 8000 --set firewall.allow=n1=80/tcp,n2=tcp@self,n2=any@192.168.1.0/24"),
        ),
    ];
    let fetches =
        |node, url: &str| net.works(node, &format!("curl -sf -m 1 -x socks5h://127.0.0.1:1080 {url}"));
    wait_until("n1 uses the exit, by name", || fetches(1, "www.example.test"));
    wait_until("n2 reaches the exposed port", || fetches(2, "n3:8000"));
    assert!(!fetches(1, "n3:8000"));
    assert!(!fetches(2, SERVER_V4));
    let asks = |name| {
        net.works(2, &format!("dig +short +time=1 +tries=1 -p 5353 @127.0.0.1 {name} | grep '^[0-9]'"))
    };
    wait_until("n2's own server answers", || asks("n3.mesh.internal"));
    assert!(!asks("www.example.test"), "a rule for a private subnet has opened the exit's DNS");
    assert!(net.status(3)["drops"]["firewall"].as_u64() >= Some(2));
}
