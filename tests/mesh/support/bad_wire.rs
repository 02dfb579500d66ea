//! A UDP relay between two agents that loses, duplicates and reorders their datagrams.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::{Lab, udp_socket};

const LOSS: f64 = 0.03;
const DUPLICATION: f64 = 0.05;
/// This share of the datagrams is held back, each for up to `MAX_DELAY`.
const REORDERING: f64 = 0.1;
const MAX_DELAY: Duration = Duration::from_millis(8);

/// The relay's thread, which ends when this is dropped.
pub struct BadWire {
    is_stopped: Arc<AtomicBool>,
}

impl BadWire {
    /// Relays between `server` and whoever else sends to `port` of `node`.
    pub fn start(lab: &Lab, node: usize, port: u16, server: SocketAddr) -> Self {
        let socket = udp_socket(lab, node, &format!("0.0.0.0:{port}"));
        socket.set_read_timeout(Some(Duration::from_millis(1))).unwrap();
        let is_stopped = Arc::new(AtomicBool::new(false));
        let wire = Self { is_stopped: is_stopped.clone() };
        std::thread::spawn(move || relay(&socket, server, &is_stopped));
        wire
    }
}

fn relay(socket: &UdpSocket, server: SocketAddr, is_stopped: &AtomicBool) {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut client = server;
    let mut held: Vec<(Instant, SocketAddr, Vec<u8>)> = Vec::new();
    let mut buffer = [0; 2048];
    while !is_stopped.load(Relaxed) {
        if let Ok((length, from)) = socket.recv_from(&mut buffer) {
            client = if from == server { client } else { from };
            let to = if from == server { client } else { server };
            let copies = usize::from(rng.f64() >= LOSS) + usize::from(rng.f64() < DUPLICATION);
            for _ in 0..copies {
                let delay =
                    if rng.f64() < REORDERING { MAX_DELAY.mul_f64(rng.f64()) } else { Duration::ZERO };
                held.push((Instant::now() + delay, to, buffer[..length].to_vec()));
            }
        }
        let now = Instant::now();
        for (_, to, datagram) in held.extract_if(.., |(due, ..)| *due <= now) {
            socket.send_to(&datagram, to).ok();
        }
    }
}

impl Drop for BadWire {
    fn drop(&mut self) {
        self.is_stopped.store(true, Relaxed);
    }
}
