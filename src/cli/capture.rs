use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr};
use std::path::PathBuf;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail};
use clap::Args;
use etherparse::PacketBuilder;

use super::options::Socket;
use super::output;
use crate::agent::control::{Captured, Client, Request};
use crate::config::Setting;
use crate::olsr::PORT;
use crate::os::{files, process};

/// pcap-savefile(5): the magic number, version 2.4, two zeros, a snapshot length, and LINKTYPE_RAW.
const FILE_HEADER: [u32; 6] = [0xa1b2_c3d4, 4 << 16 | 2, 0, 0, 65535, 101];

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
    let mut file: Box<dyn Write> = match options.write.to_str() {
        Some("-") => Box::new(io::stdout()),
        _ => Box::new(files::private().truncate(true).open(&options.write).with_context(unwritable)?),
    };
    let mut write = |bytes: &[u8]| file.write_all(bytes).and_then(|()| file.flush()).with_context(unwritable);
    write(FILE_HEADER.map(u32::to_le_bytes).as_flattened())?;

    process::defer_interruptions()?;
    let (start, mut count) = (Instant::now(), 0);
    while options.duration.is_none_or(|duration| start.elapsed() < duration)
        && process::check_interrupted().is_ok()
    {
        if let Some(packet) = client.next(Duration::from_millis(50))? {
            write(&record(&packet)?)?;
            count += 1;
        }
    }
    output::note(format_args!("{count} packets captured"));
    Ok(())
}

/// The packet as plain OLSR would have sent it between the two mesh addresses.
fn record(captured: &Captured) -> Result<Vec<u8>> {
    let (IpAddr::V4(from), IpAddr::V4(to)) =
        (captured.from, captured.to.unwrap_or(Ipv4Addr::BROADCAST.into()))
    else {
        bail!("the node sent a packet with IPv6 main addresses; is it a newer tunhop?");
    };
    let mut packet = Vec::new();
    PacketBuilder::ipv4(from.octets(), to.octets(), 64)
        .udp(PORT, PORT)
        .write(&mut packet, &captured.packet)?;
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    let header = [time.as_secs() as u32, time.subsec_micros(), packet.len() as u32, packet.len() as u32];
    Ok([header.map(u32::to_le_bytes).as_flattened(), &packet].concat())
}
