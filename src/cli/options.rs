//! Options that several commands share.
//!
//! The structs have ordinary comments, because clap would show a doc comment as a command's description.

use std::env;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::output;
use crate::agent::control::{Client, Question};
use crate::config::{Flag, Settings, Sources, paths};

// The flags of `up`, `check` and `service install`. Each stands for a key, and `config` parses and validates
// its value.
#[derive(Args)]
#[command(
    after_help = "After `tunhop init` or `tunhop join`, a node needs none of these. Otherwise the mesh \
                  secret comes from TUNHOP_SECRET or a file, or an invitation from TUNHOP_INVITATION. Every \
                  key of the configuration is also a variable, such as TUNHOP_TUN_OFFLOAD for tun.offload. A \
                  flag beats a variable, which beats `tunhop set`, which beats the file."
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
    /// On Linux: route the host's own traffic to the gateways, in a routing table of its own
    #[arg(long)]
    install_routes: bool,
    /// As --install-routes, and send the host's DNS queries to the exit too
    #[arg(long)]
    all_traffic: bool,
    /// Set any key, such as routing.willingness=6; repeatable
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<Flag>,
}

/// Parses the `KEY=VALUE` of a `--set` flag.
pub fn parse_assignment(text: &str) -> Result<Flag, &'static str> {
    let (key, value) = text.split_once('=').ok_or("write KEY=VALUE")?;
    Ok(Flag { name: "--set".into(), key: key.trim().into(), value: value.into() })
}

impl NodeOptions {
    /// Returns these flags together with the environment and the configuration file's name.
    pub fn sources(&self) -> Sources {
        sources(self.flags(), self.config.as_deref())
    }

    /// Pairs each flag that was given with the key that it sets.
    fn flags(&self) -> Vec<Flag> {
        let mut flags = Vec::new();
        let mut add = |name: &str, key: &str, values: &[String]| {
            for value in values {
                flags.push(Flag { name: name.into(), key: key.into(), value: value.clone() });
            }
        };
        add("--name", "name", self.name.as_slice());
        add("--secret-file", "secret_file", self.secret_file.as_slice());
        add("--peer", "peers", &self.peer);
        add("--address", "addresses", &self.address);
        add("--listen", "listen", self.listen.as_slice());
        add("--state-dir", "state_dir", self.state_dir.as_slice());
        add("--socket", "socket", self.socket.as_slice());
        add("--tun-name", "tun.name", self.tun_name.as_slice());
        add("--announce", "announce.prefixes", &self.announce);
        add("--exit", "gateways.exit", self.exit.as_slice());
        add("--proxy", "proxy", self.proxy.as_slice());
        add("--forward", "forwards", &self.forward);
        add("--expose", "expose", &self.expose);
        add("--http", "http", self.http.as_slice());
        if self.no_tun {
            add("--no-tun", "tun.enabled", &["false".into()]);
        }
        if self.install_routes {
            add("--install-routes", "gateways.install_routes", &["true".into()]);
        }
        if self.all_traffic {
            add("--all-traffic", "gateways.all_traffic", &["true".into()]);
        }
        flags.extend(self.set.iter().cloned());
        flags
    }
}

/// Adds the environment to `flags` and `file`. HOME is included for paths that start with `~/`.
fn sources(flags: Vec<Flag>, file: Option<&Path>) -> Sources {
    let variables = env::vars_os()
        .map(|(name, value)| (name.to_string_lossy().into_owned(), value.to_string_lossy().into_owned()))
        .filter(|(name, _)| name.starts_with("TUNHOP_") || name == "HOME")
        .collect();
    let file = file.map(Path::to_path_buf).or_else(|| path_variable("TUNHOP_CONFIG"));
    Sources { flags, variables, remembered: None, file }
}

/// Returns the path in an environment variable. An empty one counts as unset.
fn path_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from)
}

// The flag by which a command finds the running node.
#[derive(Args)]
pub struct Socket {
    /// The node's control socket [env: TUNHOP_SOCKET]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl Socket {
    /// Returns the path from the flag, the variable or the default, in that order.
    pub fn path(&self) -> PathBuf {
        self.named().unwrap_or_else(paths::socket_to_ask)
    }

    /// Returns the path from the flag or the variable.
    pub fn named(&self) -> Option<PathBuf> {
        self.socket.clone().or_else(|| path_variable("TUNHOP_SOCKET"))
    }

    pub fn has_flag(&self) -> bool {
        self.socket.is_some()
    }
}

// The flags of a command that asks the running node a question and prints the answer.
#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    socket: Socket,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Query {
    /// Returns the running node's answer to `question`.
    pub fn ask<T: DeserializeOwned>(&self, question: Question) -> Result<T> {
        Client::ask(&self.socket.path(), question)
    }

    /// Prints `value` as JSON, or as `render` shows it.
    pub fn print<T: Serialize>(&self, value: T, render: impl FnOnce(T) -> String) -> Result<()> {
        if self.json { output::json(&value) } else { output::line(render(value)) }
    }

    /// Asks `question`, and prints the answer as `print` does.
    pub fn show<T: Serialize + DeserializeOwned>(
        &self,
        question: Question,
        render: impl FnOnce(T) -> String,
    ) -> Result<()> {
        self.print(self.ask(question)?, render)
    }
}

// The flags by which a command finds a state folder.
#[derive(Args)]
pub struct StateFolder {
    /// The node's state folder [env: TUNHOP_STATE_DIR]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// A configuration file that names the state folder [env: TUNHOP_CONFIG]
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
}

impl StateFolder {
    /// Returns the state folder that `tunhop up` would use with the same flags.
    pub fn path(&self) -> Result<PathBuf> {
        Ok(Settings::state_dir(&self.sources())?)
    }

    pub fn sources(&self) -> Sources {
        sources(
            self.state_dir.iter().map(|folder| state_dir_flag(Path::new(folder))).collect(),
            self.config.as_deref(),
        )
    }

    pub fn has_flag(&self) -> bool {
        self.state_dir.is_some()
    }
}

pub fn state_dir_flag(folder: &Path) -> Flag {
    Flag { name: "--state-dir".into(), key: "state_dir".into(), value: folder.to_string_lossy().into_owned() }
}

// The flags of a command that works on a state folder, with no node running.
#[derive(Args)]
pub struct StateOptions {
    #[command(flatten)]
    pub folder: StateFolder,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}
