//! Named instructions for classic BPF, the language of socket filters (socket(7)).
//!
//! The machine has an accumulator and an index register. Loads fill the accumulator, and arithmetic
//! and comparisons work on it. Jumps only go forward, by a number of instructions to skip.

use std::io;

use libc::{
    BPF_A, BPF_ABS, BPF_ADD, BPF_ALU, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JGE, BPF_JGT,
    BPF_JMP, BPF_JSET, BPF_LD, BPF_LDX, BPF_MISC, BPF_MOD, BPF_MSH, BPF_MUL, BPF_RET, BPF_RSH, BPF_TAX,
    BPF_W, BPF_X,
};
use socket2::{SockFilter, Socket};

pub type Instruction = libc::sock_filter;

/// Ends a socket filter and keeps the whole packet.
pub const ACCEPT: Instruction = return_value(u32::MAX);
/// Ends a socket filter and drops the packet.
pub const DROP: Instruction = return_value(0);
/// Ends the program with the accumulator as its result.
pub const RETURN_ACCUMULATOR: Instruction = statement(BPF_RET | BPF_A, 0);
/// Loads how a frame was addressed, as one of the `PACKET_*` constants of packet(7).
pub const LOAD_PACKET_TYPE: Instruction = load_word((libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32);

/// A comparison of the accumulator with a constant.
#[derive(Clone, Copy)]
pub enum Condition {
    Equals(u32),
    AtLeast(u32),
    Above(u32),
    HasAnyBitOf(u32),
}

/// Makes `program` the filter of what `socket` receives.
pub fn attach_filter(socket: &Socket, program: &[Instruction]) -> io::Result<()> {
    let convert = |step: &Instruction| SockFilter::new(step.code, step.jt, step.jf, step.k);
    socket.attach_filter(&program.iter().map(convert).collect::<Vec<_>>())
}

/// Turns an offset into the IP header into one that loads accept, wherever the program's data starts.
pub const fn in_ip_header(offset: i32) -> u32 {
    (libc::SKF_NET_OFF + offset) as u32
}

pub const fn load_byte(offset: u32) -> Instruction {
    statement(BPF_LD | BPF_B | BPF_ABS, offset)
}

pub const fn load_word(offset: u32) -> Instruction {
    statement(BPF_LD | BPF_W | BPF_ABS, offset)
}

/// Loads the 16 bits at the index register plus `offset`.
pub const fn load_half_word_after_index(offset: u32) -> Instruction {
    statement(BPF_LD | BPF_H | BPF_IND, offset)
}

pub const fn set_index(value: u32) -> Instruction {
    statement(BPF_LDX | BPF_IMM, value)
}

/// Sets the index register to the size of the IPv4 header that starts at `offset`.
pub const fn set_index_to_ipv4_header_size(offset: u32) -> Instruction {
    statement(BPF_LDX | BPF_B | BPF_MSH, offset)
}

pub const fn add(value: u32) -> Instruction {
    statement(BPF_ALU | BPF_ADD, value)
}

pub const fn add_index() -> Instruction {
    statement(BPF_ALU | BPF_ADD | BPF_X, 0)
}

pub const fn copy_accumulator_to_index() -> Instruction {
    statement(BPF_MISC | BPF_TAX, 0)
}

pub const fn multiply(value: u32) -> Instruction {
    statement(BPF_ALU | BPF_MUL, value)
}

pub const fn modulo(value: u32) -> Instruction {
    statement(BPF_ALU | BPF_MOD, value)
}

pub const fn shift_right(bits: u32) -> Instruction {
    statement(BPF_ALU | BPF_RSH, bits)
}

/// Skips the next `count` instructions.
pub const fn skip(count: u32) -> Instruction {
    statement(BPF_JMP | BPF_JA, count)
}

/// Skips the next `count` instructions if `condition` holds.
pub const fn skip_if(condition: Condition, count: u8) -> Instruction {
    Instruction { jt: count, ..comparison(condition) }
}

/// Skips the next `count` instructions unless `condition` holds.
pub const fn skip_unless(condition: Condition, count: u8) -> Instruction {
    Instruction { jf: count, ..comparison(condition) }
}

/// Ends the program with `value` as its result.
pub const fn return_value(value: u32) -> Instruction {
    statement(BPF_RET, value)
}

const fn comparison(condition: Condition) -> Instruction {
    match condition {
        Condition::Equals(value) => statement(BPF_JMP | BPF_JEQ, value),
        Condition::AtLeast(value) => statement(BPF_JMP | BPF_JGE, value),
        Condition::Above(value) => statement(BPF_JMP | BPF_JGT, value),
        Condition::HasAnyBitOf(mask) => statement(BPF_JMP | BPF_JSET, mask),
    }
}

const fn statement(code: u32, operand: u32) -> Instruction {
    Instruction { code: code as u16, jt: 0, jf: 0, k: operand }
}
