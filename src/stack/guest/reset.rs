//! Resets a guest's connection whose port at the node is gone.
//!
//! The guest's kernel takes only a RST with the exact sequence number. It tells that in the ACK with which it
//! answers a SYN (RFC 5961 section 4.2).

use std::net::SocketAddr;

use crate::os::tun::Queue;
use crate::packet::{Offload, build};
use crate::stack::packet::Packet;

/// A TUN queues fewer packets than this, so a guest that keeps sending cannot keep the reader for ever.
const MAX_QUEUED_PACKETS: usize = 2000;

/// Has the guest send an ACK. A node gives that a new port, so the far end answers it with a RST.
pub fn provoke_reset(tun: &Queue, guest: SocketAddr, remote: SocketAddr) {
    write(tun, build::tcp_syn(remote, guest));
}

/// Does the same for a guest that no node serves, by answering in the far end's place.
pub fn reset_unserved(tun: &Queue, guest: SocketAddr, remote: SocketAddr) {
    provoke_reset(tun, guest, remote);
    let mut buffer = vec![0; Offload::MAX_READ];
    let mut reset = None;
    // The kernel has answered by now. Earlier segments may wait before its ACK, with older numbers.
    for _ in 0..MAX_QUEUED_PACKETS {
        let Ok(length) = tun.read(&mut buffer) else { break };
        let packet = buffer.get(Offload::HEADER_SIZE..length).and_then(Packet::parse);
        if let Some(packet) =
            packet.filter(|packet| packet.flow.remote == guest && packet.flow.local == remote)
        {
            reset = packet.reset();
        }
    }
    write(tun, reset);
}

fn write(tun: &Queue, packet: Option<Vec<u8>>) {
    if let Some(packet) = packet {
        tun.write(&Offload::None.emit(&packet), &packet).ok();
    }
}
