//! The BPF program by which the kernel picks the socket of a group that gets a datagram
//! (SO_ATTACH_REUSEPORT_CBPF in socket(7)).

use std::io;

use nix::sys::socket::{setsockopt, sockopt};

use super::socket::UdpSocket;
use crate::os::datagrams::{LaneField, Steering};
use crate::os::linux::bpf::Condition::{Above, AtLeast, Equals, HasAnyBitOf};
use crate::os::linux::bpf::{self, Instruction};

// The program returns a socket's position in the group, which is the order of binding.
const CONTROL_SOCKET: u32 = 0;
const HANDSHAKE_SOCKET: u32 = 1;
const FIRST_DATA_SOCKET: u32 = 2;

/// The IP version is the upper half of the header's first byte.
const IP_VERSION_SHIFT: u32 = 4;
const IPV4_SOURCE_OFFSET: i32 = 12;
const IPV6_SOURCE_LAST_WORD_OFFSET: i32 = 20;

/// The multiplier of Fibonacci hashing, which is 2^32 divided by the golden ratio.
const FIBONACCI_MULTIPLIER: u32 = 0x9e37_79b9;
/// The upper half of the product is the well-mixed one.
const HASH_SHIFT: u32 = 16;

/// Installs the program for the whole group that `socket` belongs to.
pub(super) fn attach(steering: Steering, socket: &UdpSocket, data_sockets: usize) -> io::Result<()> {
    let mut instructions = program(steering, data_sockets);
    let program = libc::sock_fprog { len: instructions.len() as u16, filter: instructions.as_mut_ptr() };
    Ok(setsockopt(socket, sockopt::AttachReusePortCbpf, &program)?)
}

fn program(steering: Steering, data_sockets: usize) -> Vec<Instruction> {
    let [lowest_control, highest_control] = steering.control.map(u32::from);
    let mut program = vec![
        // A frame that is not data goes to the socket for its kind.
        bpf::load_byte(0),
        bpf::skip_if(HasAnyBitOf(steering.data_bit.into()), 4), // To the hash below.
        bpf::skip_unless(AtLeast(lowest_control), 2),           // To the handshake socket.
        bpf::skip_if(Above(highest_control), 1),                // To the handshake socket.
        bpf::return_value(CONTROL_SOCKET),
        bpf::return_value(HANDSHAKE_SOCKET),
        // A data frame goes by the last 32 bits of its source address, whose place depends on the IP
        // version.
        bpf::load_byte(bpf::in_ip_header(0)),
        bpf::shift_right(IP_VERSION_SHIFT),
        bpf::skip_unless(Equals(4), 2),
        bpf::load_word(bpf::in_ip_header(IPV4_SOURCE_OFFSET)),
        bpf::skip(1),
        bpf::load_word(bpf::in_ip_header(IPV6_SOURCE_LAST_WORD_OFFSET)),
        // Those bits are hashed first, since addresses often differ by a power of two.
        bpf::multiply(FIBONACCI_MULTIPLIER),
        bpf::shift_right(HASH_SHIFT),
    ];
    if let Some(LaneField { offset, shift }) = steering.lane {
        // The lanes of one source go to successive sockets.
        program.extend([
            bpf::copy_accumulator_to_index(),
            bpf::load_byte(offset),
            bpf::shift_right(shift),
            bpf::add_index(),
        ]);
    }
    program.extend([bpf::modulo(data_sockets as u32), bpf::add(FIRST_DATA_SOCKET), bpf::RETURN_ACCUMULATOR]);
    program
}
