//! The userspace stack, held to one rule: an application sees what it would see without tunhop.

mod applications;
mod differential;
mod endings;
mod limits;
mod paths;
mod script;
mod traceroute;
mod udp_nat;

use crate::support::Trial;

pub fn tests() -> Vec<Trial> {
    let tests = [
        applications::tests(),
        differential::tests(),
        endings::tests(),
        limits::tests(),
        traceroute::tests(),
        udp_nat::tests(),
    ];
    tests.into_iter().flatten().collect()
}
