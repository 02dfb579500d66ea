//! Real programs, run as an ordinary user through an exit. gateway.rs and exec.rs have curl and dig.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};

use super::paths::{PROXY, read_head};
use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        ssh_rsync_and_git_work_through_exec_a_forward_and_the_proxy,
        chromium_opens_a_websocket_on_every_path
    ]
}

fn ssh_rsync_and_git_work_through_exec_a_forward_and_the_proxy() {
    require(&["setpriv", "busybox", "dnsmasq", "ssh", "sshd", "ssh-keygen", "rsync", "git"]);
    let net = Internet::new();
    let home = net.home.path().display();
    let _agents = net.start_chain(&format!("--proxy {PROXY} --forward 2222=www.example.test:22"), "");
    net.sh(INTERNET, &format!(
        "ssh-keygen -q -t ed25519 -N '' -f {home}/key; ssh-keygen -q -t ed25519 -N '' -f host_key; chown 65534 {home}/key
         git init -q -b main project; head -c 20000000 /dev/urandom > project/big; cp project/big {home}/big; chmod 644 {home}/big
         git -C project add big; git -C project -c user.name=test -c user.email=test@example.test commit -qm big
         git clone -q --bare project www/project.git; git -C www/project.git update-server-info"
    ));
    // sshd wants a folder in /run, which it gets in a mount namespace of its own.
    let _sshd = net.spawn(INTERNET, &format!(
        "unshare -m sh -ec 'mount -t tmpfs -o mode=755 none /run; mkdir /run/sshd; exec $(command -v sshd) -D -e -f /dev/null \
         -h $PWD/host_key -o AuthorizedKeysFile={home}/key.pub -o StrictModes=no -o UsePAM=yes'"
    ));
    wait_until("sshd listens", || !net.sh(INTERNET, "ss -Hltn sport 22").is_empty());

    let project = net.path("project").display().to_string();
    let ssh = format!(
        "ssh -F /dev/null -i {home}/key -l root -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null"
    );
    for (prefix, ssh, host) in
        [("tunhop exec --", ssh.clone(), "www.example.test"), ("", format!("{ssh} -p 2222"), "127.0.0.1")]
    {
        let script = format!(
            "rm -rf copy clone; export GIT_SSH_COMMAND=\"{ssh}\" RSYNC_RSH=\"{ssh}\" HOME=$PWD
             {ssh} {host} cat < big | cmp big
             rsync {host}:{project}/big copy; cmp big copy; rsync -I -W copy {host}:{project}/copy
             git clone -q {host}:{project} clone; cmp big clone/big"
        );
        net.client(&format!("{prefix} sh -ec '{script}'"));
        net.sh(INTERNET, "cmp project/big project/copy; rm project/copy");
    }
    for proxy in ["socks5h", "http"] {
        let clone = format!(
            "git -c http.proxy={proxy}://{PROXY} clone -q http://www.example.test/project.git {proxy}"
        );
        net.client(&format!("env HOME={home} sh -ec '{clone}; cmp big {proxy}/big'"));
    }
}

/// The page answers each message that the server sends.
const PAGE: &str = "<script>const socket = new WebSocket('ws://www.example.test:7000');
    socket.onmessage = (event) => socket.send(event.data + ' again');</script>";

fn chromium_opens_a_websocket_on_every_path() {
    require(&["setpriv", "busybox", "dnsmasq", "chromium"]);
    let net = Internet::new();
    std::fs::write(net.path("www/socket.html"), PAGE).unwrap();
    let _agents = net.start_chain(&format!("--proxy {PROXY}"), "");
    let listener = net.within(INTERNET, || TcpListener::bind("[::]:7000").unwrap());
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE)).unwrap();
    let socks = format!("--proxy-server=socks5://{PROXY}");
    let http = format!("--proxy-server=http://{PROXY}");
    for (number, (prefix, proxy)) in
        [("tunhop exec --", ""), ("", &socks), ("", &http)].into_iter().enumerate()
    {
        let flags =
            "--headless --no-sandbox --disable-gpu --disable-background-networking --remote-debugging-port=0";
        let command = format!(
            "env HOME=$PWD {prefix} chromium {flags} {proxy} --user-data-dir=browser{number} http://www.example.test/socket.html"
        );
        let mut browser = Background::spawn(&mut net.user(CLIENT, &command));
        let (mut socket, _) = listener.accept().expect("the browser did not connect");
        assert_eq!(converse(&mut socket, "hello"), "hello again");
        browser.stop(nix::sys::signal::SIGTERM);
    }
}

/// Accepts a WebSocket, sends one short message, and returns the short answer (RFC 6455).
fn converse(socket: &mut TcpStream, message: &str) -> String {
    const GUID: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";
    const WHOLE_TEXT: u8 = 0x81;
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let head = read_head(socket);
    let key = head.lines().find_map(|line| line.strip_prefix("Sec-WebSocket-Key: ")).unwrap();
    let accept = data_encoding::BASE64
        .encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, format!("{key}{GUID}").as_bytes()).as_ref());
    let response = format!(
        "HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Accept: {accept}\r\n\r\n"
    );
    socket
        .write_all(&[response.as_bytes(), &[WHOLE_TEXT, message.len() as u8], message.as_bytes()].concat())
        .unwrap();

    let mut header = [0; 6];
    socket.read_exact(&mut header).unwrap();
    let [_, masked_length, mask @ ..] = header;
    let mut payload = vec![0; (masked_length & 0x7f).into()];
    socket.read_exact(&mut payload).unwrap();
    payload.iter().zip(mask.iter().cycle()).map(|(byte, mask)| char::from(byte ^ mask)).collect()
}
