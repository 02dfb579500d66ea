use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::output::line;
use super::{lab, routes};
use crate::agent::control::{Client, Question};
use crate::config::topology::Topology;
use crate::lab::{Lab, Plan};
use crate::node::status::Route;
use crate::os::{ping, process};

const FROM: usize = 0;
const TO: usize = 2;
const PATIENCE: Duration = Duration::from_secs(30);

pub fn run() -> Result<()> {
    process::defer_interruptions()?;
    line("Starting five nodes in a ring, each in a network namespace of its own:\n")?;
    line("    n1 --- n2 --- n3\n    |             |\n    n5 ---------- n4\n")?;
    let start = Instant::now();
    let (lab, guard) = Lab::create(
        &format!("demo-{}", std::process::id()).parse()?,
        Plan::new(Topology::parse("ring:5")?, Vec::new())?,
    )?;
    lab::start_all(&lab, |_| {})?;
    line(format_args!(
        "Every node has a route to every other after {:.1} s.",
        start.elapsed().as_secs_f64()
    ))?;
    wait_for_short_way(&lab)?;
    show_pings_and_routes(&lab)?;

    line("\nCutting the link from n1 to n2, without telling either.")?;
    lab.change_link(FROM, 1, |link| link.is_cut = true)?;
    let cut = Instant::now();
    wait_for_reply(&lab)?;
    line(format_args!("The mesh has healed after {:.1} s.", cut.elapsed().as_secs_f64()))?;
    show_pings_and_routes(&lab)?;

    drop(guard);
    line("\nCleaned up. For a mesh that stays, run `tunhop lab up ring:5`.")
}

fn show_pings_and_routes(lab: &Lab) -> Result<()> {
    line("\nn1 pings n3:")?;
    for _ in 0..3 {
        line(format_args!(
            "    reply from {}: time={:.2} ms",
            lab.plan.address(TO),
            wait_for_reply(lab)?.as_secs_f64() * 1000.0
        ))?;
    }
    let mut routes = routes_of_first(lab)?;
    routes.retain(|route| route.destination.is_ipv4());
    line(format_args!("\nn1's routes:\n    {}", routes::render(routes).replace('\n', "\n    ")))
}

fn routes_of_first(lab: &Lab) -> Result<Vec<Route>> {
    Client::ask(&lab.backend().socket(lab, FROM).unwrap_or_default(), Question::Routes)
}

/// On a busy machine a link's first round trips can be slow enough to send traffic the long way.
fn wait_for_short_way(lab: &Lab) -> Result<()> {
    let start = Instant::now();
    while routes_of_first(lab)?.iter().any(|route| route.hops > 2) && start.elapsed() < PATIENCE {
        process::check_interrupted()?;
        std::thread::sleep(Duration::from_millis(50));
    }
    Ok(())
}

/// Pings until there is a reply, and returns its round trip.
fn wait_for_reply(lab: &Lab) -> Result<Duration> {
    crate::lab::namespaces::enter(lab, FROM)?;
    let start = Instant::now();
    while start.elapsed() < PATIENCE {
        process::check_interrupted()?;
        if let Some(round_trip) = ping::ping(lab.plan.address(TO), Duration::from_millis(100))? {
            return Ok(round_trip);
        }
    }
    bail!("n3 did not answer within {PATIENCE:?}")
}
