use std::net::SocketAddr;

use anyhow::{Context, Result};
use clap::Args;
use tokio::sync::mpsc;

use super::status::put;
use crate::agent::control::{Asker, Questions};
use crate::agent::http::Site;
use crate::cli::output;
use crate::config::{Local, Setting};
use crate::lab::Lab;

#[derive(Args)]
pub struct Options {
    /// Whose view it is [default: the first node]
    node: Option<String>,
    /// Where to serve it; port 0 is any free one
    #[arg(long, default_value = "127.0.0.1:6981", value_name = "ADDRESS:PORT", value_parser = parse_listen)]
    listen: SocketAddr,
}

fn parse_listen(text: &str) -> Result<SocketAddr, String> {
    text.parse().or_else(|_| Local::parse(text).map(|local| local.0))
}

/// The lab's networks have no way out, so the site runs here and passes its questions in.
pub fn run(lab: &Lab, Options { node, listen }: &Options) -> Result<()> {
    let node = node.as_deref().map_or(Ok(0), |node| lab.node(node))?;
    let site = Site::bind(*listen, Vec::new())
        .with_context(|| format!("cannot listen on {listen}; change --listen"))?;
    output::line(format_args!("http://{}/", site.address()?))?;
    let (runtime, (ask, mut questions)) = (
        tokio::runtime::Builder::new_current_thread().enable_all().build()?,
        mpsc::channel::<(_, Asker)>(16),
    );
    std::thread::spawn(move || runtime.block_on(site.serve(Questions(ask))));
    output::note(format_args!("That is the map as {} sees it, until Ctrl-C.", lab.plan.name(node)));
    while let Some((question, asker)) = questions.blocking_recv() {
        asker
            .send(put(lab, node, question).ok_or_else(|| format!("{} is not running", lab.plan.name(node))))
            .ok();
    }
    Ok(())
}
