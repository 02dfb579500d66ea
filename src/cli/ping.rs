use std::net::IpAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use super::options::Query;
use super::output;
use crate::agent::control::Question;
use crate::config::Setting;
use crate::node::status::{Echo, Member, Named};

#[derive(Args)]
pub struct Options {
    /// A member's name or address. An address behind a gateway stands for that gateway
    node: String,
    /// How many to send
    #[arg(short, long, default_value_t = 4, value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    count: u32,
    /// The time between them
    #[arg(short, long, default_value = "500ms", value_name = "TIME", value_parser = <Duration as Setting>::parse)]
    interval: Duration,
    #[command(flatten)]
    query: Query,
}

/// The round trips of some inquiries.
#[derive(Serialize)]
pub struct Tally {
    sent: usize,
    pub received: usize,
    pub loss: f64,
    /// The median.
    pub rtt_ms: Option<f64>,
    rtts_ms: Vec<Option<f64>>,
}

impl Tally {
    pub fn of(rtts_ms: Vec<Option<f64>>) -> Self {
        let mut answered: Vec<_> = rtts_ms.iter().flatten().copied().collect();
        answered.sort_by(f64::total_cmp);
        let (sent, received) = (rtts_ms.len(), answered.len());
        Self {
            sent,
            received,
            loss: 1.0 - received as f64 / sent as f64,
            rtt_ms: answered.get(received / 2).map(|upper| upper.midpoint(answered[(received - 1) / 2])),
            rtts_ms,
        }
    }
}

#[derive(Serialize)]
struct Outcome {
    #[serde(flatten)]
    target: Named,
    /// direct, relayed, self or none.
    path: &'static str,
    via: Option<String>,
    hops: Option<u16>,
    why: Option<String>,
    #[serde(flatten)]
    tally: Tally,
}

/// This node, and the member that `text` leads to.
pub fn ends(query: &Query, text: &str) -> Result<[Named; 2]> {
    let own: crate::agent::control::Status = query.ask(Question::Status)?;
    let own = own.addresses.first().map(|address| address.ip().to_string()).unwrap_or(own.name);
    let ends: [Named; 2] = [query.ask(Question::Find(own))?, query.ask(Question::Find(text.into()))?];
    if let Ok(address) = text.parse::<IpAddr>() {
        let members: Vec<Member> = query.ask(Question::Members)?;
        if members.iter().flat_map(|member| &member.addresses).all(|its| its.ip() != address) {
            output::note(format_args!("{address} is behind {}; only that gateway is asked", ends[1].name));
        }
    }
    Ok(ends)
}

pub fn inquire(query: &Query, to: &Named, about: Option<&Named>) -> Result<Option<Echo>> {
    query.ask(Question::Inquire { to: to.address, about: about.map(|about| about.address) })
}

pub fn run(Options { node, count, interval, query }: &Options) -> Result<()> {
    let [own, target] = ends(query, node)?;
    let next = inquire(query, &own, Some(&target))?.and_then(|echo| echo.next);
    let (path, way) = match &next {
        _ if own == target => ("self", "this node".into()),
        None => ("none", "no route; see `tunhop doctor`".into()),
        Some(next) if next.hops == 1 => ("direct", format!("direct, over {}: {}", next.transport, next.why)),
        Some(next) => ("relayed", format!("relayed by {}, {} hops: {}", next.node.name, next.hops, next.why)),
    };
    let say = |text: String| if query.json { Ok(()) } else { output::line(text) };
    say(format!("{} ({}): {way}", target.name, target.address))?;

    let (mut rtts, mut due) = (Vec::new(), Instant::now());
    for number in 1..=*count {
        std::thread::sleep(due.saturating_duration_since(Instant::now()));
        due = Instant::now() + (*interval).min(Duration::from_secs(86_400));
        let rtt = inquire(query, &target, None)?.map(|echo| echo.rtt_ms);
        say(format!("{number}: {}", rtt.map_or("no answer".into(), |rtt| format!("{rtt:.2} ms"))))?;
        rtts.push(rtt);
    }
    let (tally, name) = (Tally::of(rtts), target.name.clone());
    let (is_answered, via, hops) =
        (tally.received > 0, next.as_ref().map(|it| it.node.name.clone()), next.as_ref().map(|it| it.hops));
    query.print(
        Outcome { target, path, via, hops, why: next.map(|next| next.why), tally },
        |Outcome { tally, .. }| {
            let median = tally.rtt_ms.map(|rtt| format!(", median {rtt:.2} ms")).unwrap_or_default();
            format!("{} of {} answered, {:.0}% lost{median}", tally.received, tally.sent, tally.loss * 100.0)
        },
    )?;
    ensure!(is_answered, "{name} does not answer; `tunhop trace {name}` shows how far packets get");
    Ok(())
}
