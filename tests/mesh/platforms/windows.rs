//! The build for Windows, under Wine. That loads no driver, so the nodes have no TUN.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;

use serde_json::Value;

use super::built;
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        it_joins_by_invitation_relays_and_carries_100_mb_through_its_proxy,
        it_is_an_exit,
        it_makes_a_mesh_that_is_found_on_the_lan_and_invites_revokes_and_rotates,
        its_service_runs_the_node_and_comes_back_after_a_boot,
        it_simulates_as_linux_does_and_says_what_it_lacks,
    ]
}

/// A fresh Windows on one of a lab's hosts. Dropping it ends all its programs.
struct Windows<'a> {
    /// This makes the command that runs a script on that host.
    on_host: Box<dyn Fn(&str) -> Command + 'a>,
    folder: tempfile::TempDir,
}

impl<'a> Windows<'a> {
    fn on(lab: &'a Lab, node: usize) -> Self {
        Self::by(move |script| lab.command(node, script))
    }

    fn by(on_host: impl Fn(&str) -> Command + 'a) -> Self {
        require(&["wine", "wineserver", "x86_64-w64-mingw32-gcc", "curl", "ping"]);
        let windows = Self { on_host: Box::new(on_host), folder: tempfile::tempdir().unwrap() };
        let script = r#"cp "$BUILD" tunhop.exe; mkdir prefix; x86_64-w64-mingw32-gcc -shared -Wall -Werror "$SHIM" -o shim.dll"#;
        succeed(
            shell(script)
                .env("BUILD", built("dist/tunhop-windows-x86_64.exe"))
                .env("SHIM", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/mesh/platforms/bcryptprimitives.c"))
                .current_dir(&windows.folder),
        );
        windows.boot();
        let system = windows.folder.path().join("prefix/drive_c/windows/system32/bcryptprimitives.dll");
        if !system.exists() {
            std::fs::copy(windows.folder.path().join("shim.dll"), system).unwrap();
        }
        windows
    }

    /// Wine's own services keep the streams of the program that has started them.
    fn boot(&self) {
        succeed(&mut self.script("(wineserver -p; wine cmd /c exit) < /dev/null > boot.log 2>&1"));
    }

    fn cut_power(&self) {
        self.script("wineserver -k; wineserver -w").output().unwrap();
    }

    fn script(&self, script: &str) -> Command {
        let mut command = (self.on_host)(r#"sh -ec "$WINDOWS_SCRIPT""#);
        let folder = self.folder.path().display();
        let setting =
            "unset TUNHOP_CONFIG TUNHOP_SOCKET; export WINEDEBUG=-all WINEDLLOVERRIDES=mscoree,mshtml=";
        command.env("WINDOWS_SCRIPT", format!("cd {folder}; {setting} WINEPREFIX={folder}/prefix; {script}"));
        command
    }

    /// Under Wine a detached node keeps its parent's standard error, so that goes by way of a file.
    fn command(&self, arguments: &str) -> Command {
        self.script(&format!(
            "trap 'cat errors >&2' EXIT; rm -f errors; timeout 120 wine tunhop.exe {arguments} 2> errors"
        ))
    }

    #[track_caller]
    fn run(&self, arguments: &str) -> String {
        succeed(&mut self.command(arguments))
    }

    fn ask(&self, question: &str) -> Value {
        serde_json::from_str(&self.run(&format!("{question} --json"))).unwrap()
    }

    /// The invitation is saved as PowerShell 5 would save it, in UTF-16 with CR LF.
    fn join(&self, invitation: &str) {
        let text = format!("\u{feff}{}\r\n", invitation.trim());
        let bytes = Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes));
        std::fs::write(self.folder.path().join("invitation.txt"), bytes).unwrap();
        assert!(!self.run("join invitation.txt").contains("sudo"));
    }
}

impl Drop for Windows<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", text(&self.command("logs").output().unwrap()));
        }
        self.cut_power();
    }
}

fn through_socks(lab: &Lab, node: usize, name: &str, port: u16) -> TcpStream {
    let mut stream = patient(lab.within(node, || TcpStream::connect("127.0.0.1:1080").unwrap()));
    // RFC 1928: a greeting with no authentication, and then CONNECT to a name.
    let request = [&[5, 1, 0, 5, 1, 0, 3, name.len() as u8], name.as_bytes(), &port.to_be_bytes()].concat();
    stream.write_all(&request).unwrap();
    let mut replies = [0; 12];
    stream.read_exact(&mut replies).unwrap();
    assert_eq!(replies[..4], [5, 0, 5, 0]);
    stream
}

fn it_joins_by_invitation_relays_and_carries_100_mb_through_its_proxy() {
    let lab = Lab::up("chain:3 --no-start");
    let windows = Windows::on(&lab, 2);
    let _first = lab.agent(1, "tunhop up");
    windows.join(&lab.sh(1, "tunhop invite win --address 10.44.0.2/16,fd44::2/64 --peer 198.18.0.2"));
    windows.run("up --detach --no-tun --proxy 1080 --forward 7000=n1:7001 --expose 7002/tcp --set http=8080");
    // One link is over IPv4, and the other over IPv6.
    let _third = lab.agent(3, "tunhop up --peer fd98:1::2");

    lab.wait_for_ping(1, "10.44.0.3");
    assert_eq!(lab.next_hop(1, "n3"), "win");
    let (first, third) = connect(&lab, 1, 3, "10.44.0.3");
    transfer_both_ways(first, third, 20);

    let listener = lab.within(3, || TcpListener::bind("[::]:7003").unwrap());
    transfer_both_ways(through_socks(&lab, 2, "n3", 7003), accept(&listener), 100);

    for (server, listen, client, dial) in
        [(1, "[::]:7001", 2, "127.0.0.1:7000"), (2, "127.0.0.1:7002", 1, "10.44.0.2:7002")]
    {
        let listener = lab.within(server, || TcpListener::bind(listen).unwrap());
        let client = lab.within(client, || TcpStream::connect(dial).unwrap());
        transfer_both_ways(client, accept(&listener), 5);
    }

    assert!(lab.sh(2, "curl -sSf 127.0.0.1:8080").contains("<html"));
    assert_eq!(windows.ask("status")["reachable"], 2);
    assert_eq!(windows.ask("neighbors").as_array().unwrap().len(), 2);
    for command in ["members", "routes", "topology", "ping n1 -c 1", "trace n3", "doctor", "health", "logs"] {
        assert!(!windows.run(command).is_empty(), "{command}");
    }
    windows.run("capture -w olsr.pcap --duration 1s");

    assert!(windows.run("down").contains("has stopped"));
    assert!(windows.run("logs -n 1").contains("stopped"));
    windows.run("leave --yes");
    assert!(!windows.folder.path().join("prefix/drive_c/ProgramData/tunhop").exists());
}

/// Wine lists no IPv6 routes, so the exit offers only IPv4.
fn it_is_an_exit() {
    require(&["setpriv", "busybox", "dnsmasq"]);
    let net = Internet::new();
    let windows = Windows::by(|script| net.command_as("", 3, script));
    let _client =
        net.start(CLIENT, "--no-tun --exit auto --proxy 1080 --forward 7000=www.example.test:7000/udp");
    let _relay = net.start(2, "--no-tun");
    windows.join(&net.client("tunhop invite win --exit --peer 198.18.0.18"));
    windows.run(&format!("up --detach {EXIT}"));
    net.wait_for_exit(Some("win"));

    let fetch = |host| format!("curl -sSf -x socks5h://127.0.0.1:1080 http://{host}/cgi-bin/ip");
    assert!(net.client(&fetch("www.example.test")).contains(VIA_N3));
    assert!(fail(&mut net.user(CLIENT, &fetch("www.example.test:81")), 97).contains("(5)"));

    let listener = net.within(INTERNET, || TcpListener::bind("[::]:7000").unwrap());
    transfer_both_ways(through_socks(&net, CLIENT, SERVER_V4, 7000), accept(&listener), 20);

    let client = udp_socket(&net, CLIENT, "127.0.0.1:0");
    let server = udp_socket(&net, INTERNET, &format!("{SERVER_V4}:7000"));
    client.send_to(b"question", "127.0.0.1:7000").unwrap();
    server.send_to(b"answer", server.peek_from(&mut [0]).unwrap().1).unwrap();
    assert_eq!(receive(&server), b"question");
    assert_eq!(receive(&client), b"answer");
}

fn it_makes_a_mesh_that_is_found_on_the_lan_and_invites_revokes_and_rotates() {
    let lab = Lab::up("chain:3 --no-start");
    let windows = Windows::on(&lab, 2);
    windows.run("init --name win");
    windows.run("up --detach --no-tun");
    let _members = [(1, "kept"), (3, "banned")].map(|(node, name)| {
        windows.run(&format!("invite {name} > {name}.txt"));
        let invitation = windows.folder.path().join(format!("{name}.txt"));
        lab.sh(node, &format!("tunhop join --state-dir {name} {}", invitation.display()));
        lab.agent(node, &format!("TUNHOP_CONFIG= tunhop up --state-dir {name} --peer ''"))
    });
    wait_until("both are found", || windows.ask("status")["neighbors"] == 2);

    windows.run("revoke banned");
    wait_until("the other member knows", || lab.member(1, "banned")["revoked"] == true);
    windows.run("rotate");
    windows.run("down");
    windows.run("up --detach --no-tun");
    wait_until("it answers", || lab.works(1, "tunhop ping win -c 1"));
}

fn its_service_runs_the_node_and_comes_back_after_a_boot() {
    let lab = Lab::up("chain:2 --no-start");
    let windows = Windows::on(&lab, 2);
    let _first = lab.agent(1, "tunhop up");
    windows.join(&lab.sh(1, "tunhop invite win --address 10.44.0.2/16 --peer 198.18.0.2"));

    let error = fail(&mut windows.command("service install"), 1);
    assert!(error.contains("all is as before"), "{error}");
    assert!(error.contains("wintun.dll is missing"), "{error}");
    assert!(windows.run("service install --no-tun").contains("at every boot"));
    lab.wait_for_ping(1, "10.44.0.2");

    // This takes a restart.
    windows.run("set listen=0.0.0.0:7000");
    assert_eq!(windows.ask("status")["listen"], "0.0.0.0:7000");

    windows.cut_power();
    windows.boot();
    wait_until("the node is back", || windows.command("health").output().unwrap().status.success());
    lab.wait_for_ping(1, "10.44.0.2");

    assert!(windows.run("down").contains("starts again at the next boot"));
    assert!(fail(&mut windows.command("status"), 1).contains("the service is stopped"));
    assert!(windows.run("service uninstall").contains("is removed"));
    assert!(windows.run("service uninstall").contains("No service"));
}

fn it_simulates_as_linux_does_and_says_what_it_lacks() {
    let lab = Lab::up("chain:1 --no-start");
    let windows = Windows::on(&lab, 1);
    assert_eq!(windows.ask("sim run grid:4x4"), lab.ask(1, "sim run grid:4x4"));

    for (command, status) in [
        ("lab up ring:3", 1),
        ("exec -- cmd", 1),
        ("check --install-routes", 2),
        ("check --set plain_olsr.interfaces=a", 2),
    ] {
        let error = fail(&mut windows.command(command), status);
        assert!(error.contains("tunhop for Windows has no"), "{error}");
        assert_eq!(error.lines().count(), 1);
    }
}
