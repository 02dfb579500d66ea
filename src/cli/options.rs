//! Options that several commands share.

use std::env;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::output;
use crate::agent::control::{Client, Question};
use crate::config::{Flag, Settings, Sources, paths};

#[derive(Args)]
#[command(
    after_help = "The mesh secret comes from TUNHOP_SECRET or a file. Every key of the configuration is also a variable, \
                        such as TUNHOP_TUN_OFFLOAD for tun.offload. A flag beats a variable, which beats the file."
)]
pub struct NodeOptions {
    /// The configuration file [env: TUNHOP_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// This node's name [default: the host name]
    #[arg(long)]
    name: Option<String>,
    /// The file that holds the mesh secret
    #[arg(long, value_name = "FILE")]
    secret_file: Option<String>,
    /// A member to link to, with its port if that is not 6980; repeatable
    #[arg(long, alias = "peers", value_name = "HOST")]
    peer: Vec<String>,
    /// An address in the mesh, such as 10.44.0.1/16; repeatable [default: automatic]
    #[arg(long, alias = "addresses", value_name = "CIDR")]
    address: Vec<String>,
    /// Where to listen [default: [::]:6980]
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<String>,
    /// The folder for this node's key
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// The control socket
    #[arg(long, value_name = "PATH")]
    socket: Option<String>,
    /// The TUN device's name [default: tunhop0]
    #[arg(long, value_name = "NAME")]
    tun_name: Option<String>,
    /// Run without a TUN device, and so without privileges
    #[arg(long)]
    no_tun: bool,
    /// A prefix to be a gateway to; repeatable
    #[arg(long, value_name = "PREFIX")]
    announce: Vec<String>,
    /// The gateway for the Internet: none, auto or a node's name
    #[arg(long, value_name = "NODE")]
    exit: Option<String>,
    /// Where to offer SOCKS5 and HTTP into the mesh, such as 127.0.0.1:1080
    #[arg(long, value_name = "ADDRESS:PORT")]
    proxy: Option<String>,
    /// A local port that leads into the mesh, such as 8080=bob:80 or 5353=bob:53/udp; repeatable
    #[arg(long, value_name = "PORT=HOST:PORT")]
    forward: Vec<String>,
    /// A local port that members may reach when there is no TUN, such as 22/tcp; repeatable
    #[arg(long, value_name = "PORT")]
    expose: Vec<String>,
    /// Where to serve the map, /metrics and /healthz, such as 127.0.0.1:6981
    #[arg(long, value_name = "ADDRESS:PORT")]
    http: Option<String>,
    /// Route the host's own traffic to the gateways, in a routing table of its own
    #[arg(long)]
    install_routes: bool,
    /// Set any key, such as routing.willingness=6; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<Flag>,
}

pub fn parse_assignment(text: &str) -> Result<Flag, &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE")?;
    Ok(Flag { name: "--set".into(), key: key.trim().into(), value: value.into() })
}

impl NodeOptions {
    pub fn sources(&self) -> Sources {
        let no_tun = self.no_tun.then(|| "false".to_owned());
        let install_routes = self.install_routes.then(|| "true".to_owned());
        let named: [(&str, &str, &[String]); 16] = [
            ("--http", "http", self.http.as_slice()),
            ("--proxy", "proxy", self.proxy.as_slice()),
            ("--forward", "forwards", &self.forward),
            ("--expose", "expose", &self.expose),
            ("--install-routes", "gateways.install_routes", install_routes.as_slice()),
            ("--name", "name", self.name.as_slice()),
            ("--secret-file", "secret_file", self.secret_file.as_slice()),
            ("--peer", "peers", &self.peer),
            ("--address", "addresses", &self.address),
            ("--listen", "listen", self.listen.as_slice()),
            ("--state-dir", "state_dir", self.state_dir.as_slice()),
            ("--socket", "socket", self.socket.as_slice()),
            ("--tun-name", "tun.name", self.tun_name.as_slice()),
            ("--no-tun", "tun.enabled", no_tun.as_slice()),
            ("--announce", "announce.prefixes", &self.announce),
            ("--exit", "gateways.exit", self.exit.as_slice()),
        ];
        let flags = named.into_iter().flat_map(|(name, key, values)| {
            values.iter().map(move |value| Flag { name: name.into(), key: key.into(), value: value.clone() })
        });
        sources(flags.chain(self.set.iter().cloned()).collect(), &self.config)
    }
}

fn sources(flags: Vec<Flag>, file: &Option<PathBuf>) -> Sources {
    let variables = env::vars_os()
        .map(|(name, value)| (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned()));
    Sources {
        flags,
        variables: variables.filter(|(name, _)| name.starts_with("TUNHOP_") || name == "HOME").collect(),
        file: file.clone().or_else(|| path_variable("TUNHOP_CONFIG")),
    }
}

fn path_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

#[derive(Args)]
pub struct Socket {
    /// The node's control socket [env: TUNHOP_SOCKET]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl Socket {
    pub fn path(&self) -> PathBuf {
        self.socket.clone().or_else(|| path_variable("TUNHOP_SOCKET")).unwrap_or_else(paths::socket_to_ask)
    }
}

#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    socket: Socket,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Query {
    pub fn ask<T: DeserializeOwned>(&self, question: Question) -> Result<T> {
        Client::ask(&self.socket.path(), question)
    }

    /// Prints `value` as JSON, or as `render` shows it.
    pub fn print<T: Serialize>(&self, value: T, render: impl FnOnce(T) -> String) -> Result<()> {
        if self.json { output::json(&value) } else { output::line(render(value)) }
    }

    pub fn show<T: Serialize + DeserializeOwned>(
        &self,
        question: Question,
        render: impl FnOnce(T) -> String,
    ) -> Result<()> {
        self.print(self.ask(question)?, render)
    }
}

#[derive(Args)]
pub struct StateOptions {
    /// The node's state folder [env: TUNHOP_STATE_DIR]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// A configuration file that names the state folder [env: TUNHOP_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl StateOptions {
    pub fn folder(&self) -> Result<PathBuf> {
        let flag = |value| Flag { name: "--state-dir".into(), key: "state_dir".into(), value };
        Ok(Settings::state_dir(&sources(
            self.state_dir.clone().map(flag).into_iter().collect(),
            &self.config,
        ))?)
    }
}
