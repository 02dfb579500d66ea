//! The fuzz targets that scripts/fuzz runs. Each file has one kind of target, with valid inputs as its seeds.
//!
//! A unit test replays each target's seeds, mutations of them, and the past findings in findings.txt.

mod control;
mod invitations;
mod members;
mod node;
mod offload;
mod olsr;
mod pair;
mod series;
mod steps;
mod tcp;

use std::path::Path;

/// One thing to fuzz.
struct Target {
    name: &'static str,
    /// Runs one input, and panics if that reveals a fault.
    run: fn(&[u8]),
    /// Returns valid inputs for the fuzzer to start from.
    seeds: fn() -> Vec<Vec<u8>>,
}

static TARGETS: [Target; 10] = [
    Target { name: "olsr", run: olsr::run, seeds: olsr::seeds },
    Target { name: "frames", run: node::frames, seeds: node::frame_seeds },
    Target { name: "handshakes", run: node::handshakes, seeds: node::handshake_seeds },
    Target { name: "signed", run: node::signed, seeds: node::signed_seeds },
    Target { name: "rotation", run: node::rotation, seeds: node::rotation_seeds },
    Target { name: "invitations", run: invitations::run, seeds: invitations::seeds },
    Target { name: "offload", run: offload::run, seeds: offload::seeds },
    Target { name: "tcp", run: tcp::run, seeds: tcp::seeds },
    Target { name: "control", run: control::run, seeds: control::seeds },
    Target { name: "node", run: node::whole, seeds: node::whole_seeds },
];

fn find(name: &str) -> &'static Target {
    TARGETS.iter().find(|target| target.name == name).expect("TARGET names a target")
}

/// Returns the target of this name. If the variable `SEEDS` names a folder, the target's seeds are written
/// there.
pub fn choose(name: &str) -> fn(&[u8]) {
    let target = find(name);
    series::print_at_panic(target.name);
    if let Some(folder) = std::env::var_os("SEEDS") {
        for (number, seed) in (target.seeds)().iter().enumerate() {
            let path = Path::new(&folder).join(format!("seed-{number}"));
            std::fs::write(path, seed).expect("SEEDS names a folder that can be written");
        }
    }
    target.run
}

#[cfg(test)]
mod tests {
    use super::*;

    const INPUTS_PER_TARGET: usize = 150;
    /// Each pass over the seeds changes one more byte than the last, up to this many, and then starts again.
    const MAX_MUTATIONS: usize = 5;

    /// Runs inputs on a thread of their own, so that they share no nodes with others.
    fn run_series(target: &'static Target, inputs: Vec<Vec<u8>>) {
        std::thread::spawn(move || inputs.iter().for_each(|input| (target.run)(input))).join().unwrap();
    }

    #[test]
    fn no_past_finding_fails_its_target() {
        for line in include_str!("findings.txt").lines().filter(|line| !line.starts_with('#')) {
            let (name, inputs) = line.split_once(' ').unwrap();
            let decode = |hex: &str| data_encoding::HEXLOWER.decode(hex.as_bytes()).unwrap();
            run_series(find(name), inputs.split(' ').map(decode).collect());
        }
    }

    #[test]
    fn no_seed_or_mutation_of_one_fails_a_target() {
        let mut rng = fastrand::Rng::with_seed(1);
        for target in &TARGETS {
            let seeds = (target.seeds)();
            assert!(!seeds.is_empty(), "{}", target.name);
            let mut inputs = Vec::new();
            // The first pass leaves the seeds as they are, so each seed gets at least two more.
            for round in 0..INPUTS_PER_TARGET.max(3 * seeds.len()) {
                let mut input = seeds[round % seeds.len()].clone();
                let pass = round / seeds.len();
                for _ in 0..pass % (MAX_MUTATIONS + 1) {
                    let index = rng.usize(..input.len());
                    input[index] = rng.u8(..);
                }
                inputs.push(input);
            }
            run_series(target, inputs);
        }
    }
}
