//! Only Linux passes ICMP errors to the socket that they are about, so here the queue is always empty.

use std::io;

use crate::os::IpVersion;
use crate::os::reports::Entry;

pub fn enable<S>(_socket: &S, _version: IpVersion) -> io::Result<()> {
    Ok(())
}

pub fn disable<S>(_socket: &S, _version: IpVersion) -> io::Result<()> {
    Ok(())
}

pub fn take<S>(_socket: &S, _quoted: &mut [u8]) -> Option<Entry> {
    None
}
