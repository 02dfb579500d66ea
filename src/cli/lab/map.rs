//! `tunhop lab map`, which serves a node's web site on the host.
//!
//! A lab's networks have no way out, so the site runs in this process and passes its questions on to the
//! node.

use std::net::SocketAddr;

use anyhow::{Context, Result};
use clap::Args;
use tokio::sync::mpsc;

use super::query;
use crate::agent::control::{Asker, Questions};
use crate::agent::http::Site;
use crate::cli::output;
use crate::config::{Local, Setting};
use crate::lab::Lab;

/// The most questions from the site that wait to be passed on.
const MAX_QUEUED_QUESTIONS: usize = 16;

#[derive(Args)]
pub struct Options {
    /// The node whose view is shown [default: the first node]
    node: Option<String>,
    /// Where to serve it; port 0 is any free one
    #[arg(long, default_value = "127.0.0.1:6981", value_name = "ADDRESS:PORT", value_parser = parse_listen)]
    listen: SocketAddr,
}

/// Parses an address and port, or any shorter form that a node's own settings take for a listener.
fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    text.parse().or_else(|_| Local::parse(text).map(|Local(address)| address))
}

pub fn run(lab: &Lab, Options { node, listen }: &Options) -> Result<()> {
    let node = match node {
        Some(name) => lab.node(name)?,
        None => 0,
    };
    let site = Site::bind(*listen, Vec::new())
        .with_context(|| format!("cannot listen on {listen}; change --listen"))?;
    output::line(format_args!("http://{}/", site.address()?))?;

    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (sender, mut questions) = mpsc::channel::<(_, Asker)>(MAX_QUEUED_QUESTIONS);
    std::thread::spawn(move || runtime.block_on(site.serve(Questions(sender))));

    let name = lab.plan.name(node);
    output::note(format_args!("That is the map as {name} sees it, until Ctrl-C."));
    while let Some((question, asker)) = questions.blocking_recv() {
        let answer = query::ask(lab, node, question).ok_or_else(|| format!("{name} is not running"));
        asker.send(answer).ok();
    }
    Ok(())
}
