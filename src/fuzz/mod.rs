//! What scripts/fuzz runs. The tests replay each target's seeds, mutations of them, and past findings.

mod node;
mod parsers;

use crate::cursor::Cursor;
use crate::trust::{Claims, Identity, NodeKey, Secret};

struct Target {
    name: &'static str,
    run: fn(&[u8]),
    /// Valid inputs to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

const TARGETS: [Target; 7] = [
    Target { name: "olsr", run: parsers::olsr, seeds: parsers::olsr_seeds },
    Target { name: "frames", run: node::frames, seeds: node::frame_seeds },
    Target { name: "handshakes", run: node::handshakes, seeds: node::handshake_seeds },
    Target { name: "invitations", run: parsers::invitations, seeds: parsers::invitation_seeds },
    Target { name: "offload", run: parsers::offload, seeds: parsers::offload_seeds },
    Target { name: "control", run: parsers::control, seeds: parsers::control_seeds },
    Target { name: "node", run: node::whole, seeds: node::whole_seeds },
];

/// Also writes the target's seeds to the folder that `SEEDS` names, if it is set.
pub fn choose(name: &str) -> fn(&[u8]) {
    let target = TARGETS.iter().find(|target| target.name == name).expect("TARGET names a target");
    if let Some(folder) = std::env::var_os("SEEDS") {
        for (seed, number) in (target.seeds)().iter().zip(0..) {
            std::fs::write(std::path::Path::new(&folder).join(format!("seed-{number}")), seed)
                .expect("SEEDS is a folder");
        }
    }
    target.run
}

fn secret() -> Secret {
    Secret::from_random([1; 32])
}

fn member(number: u8) -> Identity {
    let addresses = [format!("10.44.0.{number}/16"), format!("fd44::{number}/64")]
        .map(|text| text.parse().expect("an address"));
    let claims = Claims::of_secret_holder(format!("n{number}").parse().expect("a name"), addresses.into());
    secret().enroll(NodeKey::from_random([number; 32]), claims)
}

/// An input as a list of steps: a byte that says what to do, and bytes to do it with. The last may be cut short.
fn steps(input: &[u8]) -> impl Iterator<Item = (u8, &[u8])> {
    const MAX_STEPS: usize = 32;
    let mut input = Cursor(input);
    let step = move || {
        let (kind, length) = (input.u8().ok()?, usize::from(input.u16().ok()?));
        Some((kind, input.bytes(length.min(input.0.len())).ok()?))
    };
    std::iter::from_fn(step).take(MAX_STEPS)
}

fn step(kind: u8, bytes: &[u8]) -> Vec<u8> {
    [vec![kind], crate::cursor::with_length(bytes)].concat()
}

#[cfg(test)]
mod tests {
    use super::TARGETS;

    #[test]
    fn no_seed_mutation_or_past_finding_fails_a_target() {
        let (mut rng, findings) = (
            fastrand::Rng::with_seed(1),
            include_str!("findings.txt").lines().filter(|line| !line.starts_with('#')),
        );
        for (name, hex) in findings.map(|line| line.split_once(' ').unwrap()) {
            (super::choose(name))(&data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap());
        }
        for target in TARGETS {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty(), "{}", target.name);
            for (round, mut input) in seeds.iter().cycle().take(150).cloned().enumerate() {
                for _ in 0..round / seeds.len() % 6 {
                    let index = rng.usize(..input.len());
                    input[index] = rng.u8(..);
                }
                (target.run)(&input);
            }
        }
    }
}
