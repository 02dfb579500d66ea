//! The classic BPF program by which the kernel picks a socket of the group (socket(7)).

use std::io;

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_MOD, BPF_MUL,
    BPF_RET, BPF_RSH, BPF_W,
};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::Socket;

/// How the first byte of a datagram sorts it.
#[derive(Clone, Copy)]
pub struct Sorting {
    pub data_bit: u8,
    /// The first and the last.
    pub control: [u8; 2],
}

/// Socket 0 gets control frames, socket 1 what is neither those nor data, and the rest share the
/// data by its source address.
pub fn attach(socket: &Socket, data_sockets: usize, sorting: Sorting) -> io::Result<()> {
    let jump = |code: u32, k: u32, jt: u8, jf: u8| libc::sock_filter { code: code as u16, jt, jf, k };
    let step = |code: u32, k: u32| jump(code, k, 0, 0);
    let in_ip_header = |offset: i32| (libc::SKF_NET_OFF + offset) as u32;
    let mut program = [
        step(BPF_LD | BPF_B | BPF_ABS, 0),
        jump(BPF_JMP | BPF_JSET | BPF_K, sorting.data_bit.into(), 4, 0),
        jump(BPF_JMP | libc::BPF_JGE | BPF_K, sorting.control[0].into(), 0, 2),
        jump(BPF_JMP | libc::BPF_JGT | BPF_K, sorting.control[1].into(), 1, 0),
        step(BPF_RET | BPF_K, 0),
        step(BPF_RET | BPF_K, 1),
        // The IP version says where the source address ends.
        step(BPF_LD | BPF_B | BPF_ABS, in_ip_header(0)),
        step(BPF_ALU | BPF_RSH | BPF_K, 4),
        jump(BPF_JMP | BPF_JEQ | BPF_K, 4, 0, 2),
        step(BPF_LD | BPF_W | BPF_ABS, in_ip_header(12)),
        step(BPF_JMP | libc::BPF_JA, 1),
        step(BPF_LD | BPF_W | BPF_ABS, in_ip_header(20)),
        // Fibonacci hashing, since addresses often differ by a power of two.
        step(BPF_ALU | BPF_MUL | BPF_K, 0x9e37_79b9),
        step(BPF_ALU | BPF_RSH | BPF_K, 16),
        step(BPF_ALU | BPF_MOD | BPF_K, data_sockets as u32),
        step(BPF_ALU | BPF_ADD | BPF_K, 2),
        step(BPF_RET | BPF_A, 0),
    ];
    let program = libc::sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    Ok(setsockopt(socket, sockopt::AttachReusePortCbpf, &program)?)
}
