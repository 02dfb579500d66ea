//! The multicast groups that the host has joined on a link, which only the back end for Linux can read.

use std::io;
use std::net::IpAddr;

/// What a user can do about an error of [`joined_groups`].
pub const REMEDY: &str = "listen on a Linux member; broadcasts and discovery come here all the same";

pub fn joined_groups(_link: &str) -> io::Result<Vec<IpAddr>> {
    Err(io::Error::new(io::ErrorKind::Unsupported, format!("tunhop cannot on {}", crate::os::NAME)))
}
