//! Daily use, on machines with their own /etc, /run and /var/lib that a real systemd has booted.

mod machine;
mod mistakes;
mod names;
mod readers;
mod readme;
mod service;
mod switches;
mod world;

use crate::support::Trial;

pub fn tests() -> Vec<Trial> {
    [
        mistakes::tests(),
        names::tests(),
        readers::tests(),
        readme::tests(),
        service::tests(),
        switches::tests(),
    ]
    .into_iter()
    .flatten()
    .collect()
}
