//! Traffic between a lab's hosts, checked at the far end.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ring::digest::{Context, SHA256};

use super::{Lab, PATIENCE};

/// A socket on `node`, with a buffer so large that a burst is not lost in it.
pub fn udp_socket(lab: &Lab, node: usize, address: &str) -> UdpSocket {
    let socket = lab.within(node, || UdpSocket::bind(address).unwrap());
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::RcvBufForce, &(32 << 20)).unwrap();
    socket
}

pub fn receive(socket: &UdpSocket) -> Vec<u8> {
    let mut buffer = vec![0; 65536];
    let length = socket.recv(&mut buffer).expect("no datagram came");
    buffer.truncate(length);
    buffer
}

/// Takes the next connection, and fails if none comes.
pub fn accept(listener: &TcpListener) -> TcpStream {
    socket2::SockRef::from(listener).set_read_timeout(Some(PATIENCE)).unwrap();
    patient(listener.accept().expect("no connection came").0)
}

/// Has the reads and writes of `stream` fail, where they would otherwise hang the test.
pub fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream
}

/// Both ends of a connection from node `from` to `address` on node `to`.
pub fn connect(lab: &Lab, from: usize, to: usize, address: &str) -> (TcpStream, TcpStream) {
    let listener =
        lab.within(to, || TcpListener::bind(SocketAddr::new(address.parse().unwrap(), 0)).unwrap());
    let client =
        lab.within(from, || TcpStream::connect_timeout(&listener.local_addr().unwrap(), PATIENCE).unwrap());
    (client, listener.accept().unwrap().0)
}

/// Sends random megabytes, and asserts that the same checksum comes out.
pub fn transfer((mut sender, mut receiver): (TcpStream, TcpStream), megabytes: usize) {
    sender.set_write_timeout(Some(PATIENCE)).unwrap();
    receiver.set_read_timeout(Some(PATIENCE)).unwrap();
    let sending = std::thread::spawn(move || {
        let mut checksum = Context::new(&SHA256);
        let mut block = vec![0; 1_000_000];
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..megabytes {
            rng.fill(&mut block);
            checksum.update(&block);
            sender.write_all(&block).unwrap();
        }
        sender.shutdown(std::net::Shutdown::Write).unwrap();
        checksum.finish()
    });
    let mut checksum = Context::new(&SHA256);
    let mut block = vec![0; 1 << 20];
    let mut total = 0;
    while let length @ 1.. = receiver.read(&mut block).unwrap() {
        checksum.update(&block[..length]);
        total += length;
    }
    assert_eq!(total, megabytes * 1_000_000);
    assert_eq!(checksum.finish().as_ref(), sending.join().unwrap().as_ref());
}

/// Sends megabytes one way, and after that has ended the other way.
pub fn transfer_both_ways(first: TcpStream, second: TcpStream, megabytes: usize) {
    transfer((first.try_clone().unwrap(), second.try_clone().unwrap()), megabytes);
    transfer((second, first), megabytes);
}

/// Runs `work` while numbered datagrams go back and forth between two nodes. It fails at the
/// first that is lost.
pub fn without_loss(lab: &Lab, ends: [(usize, &str); 2], work: impl FnOnce()) {
    let [one, other] = ends.map(|(node, address)| udp_socket(lab, node, &format!("{address}:7000")));
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..1_000_000u32).take_while(|_| !is_done.load(Relaxed)) {
                for (sender, receiver) in [(&one, &other), (&other, &one)] {
                    sender.send_to(&number.to_be_bytes(), receiver.local_addr().unwrap()).unwrap();
                    assert_eq!(receive(receiver), number.to_be_bytes());
                }
            }
        });
        let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        is_done.store(true, Relaxed);
        outcome.unwrap();
    });
}
