//! `tunhop capture`: writes the running node's OLSR packets, decrypted, as a pcap that Wireshark can decode.

use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use clap::Args;
use etherparse::PacketBuilder;

use super::options::Socket;
use super::{output, pcap};
use crate::agent::control::{Captured, Client, Request};
use crate::config::Setting;
use crate::olsr::PORT;
use crate::os::{files, process};

/// How long the wait for one packet may delay the end of the capture.
const POLL_INTERVAL: Duration = Duration::from_millis(50);
/// The TTL in the made-up IP headers.
const TTL: u8 = 64;

#[derive(Args)]
pub struct Options {
    /// The pcap file to write, or - for standard output
    #[arg(short, long, value_name = "FILE")]
    write: PathBuf,
    /// How long to capture, such as 10s [default: until Ctrl-C]
    #[arg(long, value_name = "TIME", value_parser = <Duration as Setting>::parse)]
    duration: Option<Duration>,
    #[command(flatten)]
    socket: Socket,
}

pub fn run(options: &Options) -> Result<()> {
    let (mut client, ()) = Client::open(&options.socket.path(), &Request::Capture)?;
    let unwritable = || format!("cannot write {}", options.write.display());
    let mut file = open_output(&options.write).with_context(unwritable)?;
    // Each record is flushed, so that a reader at the end of a pipe sees it at once.
    let mut write = |bytes: &[u8]| file.write_all(bytes).and_then(|()| file.flush()).with_context(unwritable);
    write(&pcap::file_header())?;

    process::defer_interruptions()?;
    let start = Instant::now();
    let has_time_left = || options.duration.is_none_or(|duration| start.elapsed() < duration);
    let mut count = 0;
    while has_time_left() && process::check_interrupted().is_ok() {
        if let Some(captured) = client.next(POLL_INTERVAL)? {
            let packet = to_ip_packet(&captured)?;
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
            write(&pcap::record(now, &packet))?;
            count += 1;
        }
    }
    output::note(format_args!("{count} packets captured"));
    Ok(())
}

fn open_output(path: &Path) -> io::Result<Box<dyn Write>> {
    match path.to_str() {
        Some("-") => Ok(Box::new(io::stdout())),
        _ => Ok(Box::new(files::overwrite_private(path)?)),
    }
}

/// Wraps an OLSR packet in UDP and IP, as plain OLSR would have sent it between the two mesh addresses.
fn to_ip_packet(captured: &Captured) -> Result<Vec<u8>> {
    let to = captured.to.unwrap_or(Ipv4Addr::BROADCAST.into());
    let (IpAddr::V4(from), IpAddr::V4(to)) = (captured.from, to) else {
        bail!("the node sent a packet with IPv6 main addresses; is it a newer tunhop?");
    };
    let mut packet = Vec::new();
    PacketBuilder::ipv4(from.octets(), to.octets(), TTL)
        .udp(PORT, PORT)
        .write(&mut packet, &captured.packet)?;
    Ok(packet)
}
