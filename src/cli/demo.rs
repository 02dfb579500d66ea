//! `tunhop demo`: builds a ring of five nodes, pings across it, cuts a link, and shows the mesh healing.

use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::output::line;
use super::{lab, routes};
use crate::agent::control::{Client, Question};
use crate::config::topology::Topology;
use crate::lab::{Lab, Plan};
use crate::node::status::Route;
use crate::os::{ping, process};

// These are the positions of three nodes in the lab.
const N1: usize = 0;
const N2: usize = 1;
const N3: usize = 2;

/// The longest shortest path in a ring of five.
const RING_DIAMETER: u16 = 2;
const PINGS_SHOWN: usize = 3;
/// How long the demo waits for routes, or for a reply.
const TIMEOUT: Duration = Duration::from_secs(30);
const PING_TIMEOUT: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub fn run() -> Result<()> {
    // Ctrl-C becomes an error, so that the guard still removes the lab.
    process::defer_interruptions()?;
    line("Starting five nodes in a ring, each in a network namespace of its own:\n")?;
    line("    n1 --- n2 --- n3\n    |             |\n    n5 ---------- n4\n")?;
    let start = Instant::now();
    let name = format!("demo-{}", std::process::id()).parse()?;
    let plan = Plan::new(Topology::parse("ring:5")?, Vec::new())?;
    let (lab, guard) = Lab::create(&name, plan)?;
    lab::start_all(&lab, |_| {})?;
    line(format_args!(
        "Every node has a route to every other after {:.1} s.",
        start.elapsed().as_secs_f64()
    ))?;
    // On a busy machine, a link's first round trips can be slow enough to send traffic the long way.
    wait_for_routes(&lab, |route| route.hops <= RING_DIAMETER)?;
    show_pings_and_routes(&lab)?;

    line("\nCutting the link from n1 to n2, without telling either.")?;
    lab.change_link(N1, N2, |link| link.is_cut = true)?;
    let cut = Instant::now();
    wait_for_reply(&lab)?;
    line(format_args!("The mesh has healed after {:.1} s.", cut.elapsed().as_secs_f64()))?;
    // At first it is copies that get through, while the routes still lead over the link.
    wait_for_routes(&lab, |route| route.next_hop != lab.plan.address(N2))?;
    show_pings_and_routes(&lab)?;

    drop(guard);
    line("\nCleaned up. For a mesh that stays, run `tunhop lab up ring:5`.")
}

fn show_pings_and_routes(lab: &Lab) -> Result<()> {
    line("\nn1 pings n3:")?;
    for _ in 0..PINGS_SHOWN {
        let round_trip_ms = wait_for_reply(lab)?.as_secs_f64() * 1000.0;
        line(format_args!("    reply from {}: time={round_trip_ms:.2} ms", lab.plan.address(N3)))?;
    }
    let mut routes = routes_of_n1(lab)?;
    routes.retain(|route| route.destination.is_ipv4());
    let indented_table = routes::render(routes).replace('\n', "\n    ");
    line(format_args!("\nn1's routes:\n    {indented_table}"))
}

fn routes_of_n1(lab: &Lab) -> Result<Vec<Route>> {
    Client::ask(&lab.backend().control_socket(N1).unwrap_or_default(), Question::Routes)
}

/// Waits until n1 has a route to n2 and all of its routes are as expected, or time is up.
fn wait_for_routes(lab: &Lab, is_expected: impl Fn(&Route) -> bool) -> Result<()> {
    let start = Instant::now();
    let is_done = |routes: Vec<Route>| {
        routes.iter().all(&is_expected)
            && routes.iter().any(|route| route.destination.ip() == lab.plan.address(N2))
    };
    while !is_done(routes_of_n1(lab)?) && start.elapsed() < TIMEOUT {
        process::check_interrupted()?;
        std::thread::sleep(POLL_INTERVAL);
    }
    Ok(())
}

/// Pings n3 from n1 until there is a reply, and returns its round-trip time.
fn wait_for_reply(lab: &Lab) -> Result<Duration> {
    lab.enter_namespace(N1)?;
    let start = Instant::now();
    while start.elapsed() < TIMEOUT {
        process::check_interrupted()?;
        if let Some(round_trip) = ping::ping(lab.plan.address(N3), PING_TIMEOUT)? {
            return Ok(round_trip);
        }
    }
    bail!("n3 did not answer within {TIMEOUT:?}")
}
