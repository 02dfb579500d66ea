//! One table of the kernel's firewall (nftables), written and read through nfnetlink.
//!
//! `rules` describes chains and rules, and `message` puts them into bytes. The names of the constants are
//! those of linux/netfilter/nf_tables.h.

mod message;
mod rules;

use std::io::{self, Read};

use netlink_packet_core::{NLM_F_APPEND, NLM_F_CREATE, NLM_F_DUMP};
use socket2::Socket;

use self::message::{HEADERS_SIZE, batch, request};
pub use self::rules::{Chain, Condition, Hook, Rule, Verdict};
use super::attributes::Attributes;
use super::socket::{MAX_DATAGRAM_SIZE, messages_in, open_raw, type_of};

/// Tables, chains and rules all name their table in their first attribute.
const NFTA_TABLE_NAME: u16 = 1;
const NFTA_TABLE_FLAGS: u16 = 2;
/// No other socket can change such a table, and `nft flush ruleset` passes it by.
const NFT_TABLE_F_OWNER: u32 = 2;
/// The table outlasts its owner. Linux has this since 6.9.
const NFT_TABLE_F_PERSIST: u32 = 4;

/// A table of the family `inet`, which need not exist yet.
pub struct Table {
    name: String,
    socket: Socket,
}

impl Table {
    pub fn open(name: String) -> io::Result<Self> {
        Ok(Self { name, socket: open_raw(libc::NETLINK_NETFILTER)? })
    }

    /// Makes the table hold exactly these chains, in one step. It stays when this process ends.
    /// Until then nobody else can change it, if the kernel can see to that.
    pub fn replace(&self, chains: &[Chain]) -> io::Result<()> {
        self.replace_with_flags(chains, NFT_TABLE_F_OWNER | NFT_TABLE_F_PERSIST)
            .or_else(|_| self.replace_with_flags(chains, 0))
    }

    /// Deletes the table, if there is one.
    pub fn delete(&self) -> io::Result<()> {
        self.commit(self.deletion())
    }

    /// Returns the kernel's description of the table and all in it, which changes if anything there does.
    pub fn snapshot(&self) -> io::Result<Vec<u8>> {
        let name = self.named();
        let mut snapshot = Vec::new();
        for kind in [libc::NFT_MSG_GETTABLE, libc::NFT_MSG_GETCHAIN, libc::NFT_MSG_GETRULE] {
            // A dump on the owner's socket could be left half read.
            let socket = open_raw(libc::NETLINK_NETFILTER)?;
            socket.send(&request(kind, NLM_F_DUMP, &name))?;
            read_dump(&socket, |attributes| {
                if attributes.starts_with(name.bytes()) {
                    snapshot.extend_from_slice(attributes);
                }
            })?;
        }
        Ok(snapshot)
    }

    fn replace_with_flags(&self, chains: &[Chain], flags: u32) -> io::Result<()> {
        let mut requests = self.deletion();
        let table = self.named().number(NFTA_TABLE_FLAGS, flags);
        requests.push(request(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE, &table));
        for chain in chains {
            let description = chain.describe(self.named());
            requests.push(request(libc::NFT_MSG_NEWCHAIN, NLM_F_CREATE, &description));
            for rule in &chain.rules {
                let description = rule.describe(self.named(), chain);
                requests.push(request(libc::NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND, &description));
            }
        }
        self.commit(requests)
    }

    /// Adding the table first keeps its deletion from failing where there was none.
    fn deletion(&self) -> Vec<Vec<u8>> {
        vec![
            request(libc::NFT_MSG_NEWTABLE, NLM_F_CREATE, &self.named()),
            request(libc::NFT_MSG_DELTABLE, 0, &self.named()),
        ]
    }

    fn named(&self) -> Attributes {
        Attributes::default().text(NFTA_TABLE_NAME, &self.name)
    }

    /// Applies all of `requests` or none. The kernel has queued any errors by the time that `send` returns.
    fn commit(&self, requests: Vec<Vec<u8>>) -> io::Result<()> {
        self.socket.set_nonblocking(true)?;
        self.socket.send(&batch(requests))?;
        let mut outcome = Ok(());
        let mut datagram = vec![0; MAX_DATAGRAM_SIZE];
        loop {
            match (&self.socket).read(&mut datagram) {
                Ok(length) => outcome = outcome.and(messages_in(&datagram[..length]).try_for_each(check)),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return outcome,
                Err(error) => outcome = outcome.and(Err(error)),
            }
        }
    }
}

/// Shows `visit` the attributes of each object in a dump.
fn read_dump(mut socket: &Socket, mut visit: impl FnMut(&[u8])) -> io::Result<()> {
    let mut datagram = vec![0; MAX_DATAGRAM_SIZE];
    loop {
        let length = socket.read(&mut datagram)?;
        for message in messages_in(&datagram[..length]) {
            check(message)?;
            if type_of(message) == libc::NLMSG_DONE as u16 {
                return Ok(());
            }
            visit(message.get(HEADERS_SIZE..).unwrap_or_default());
        }
    }
}

/// Fails if `message` reports an error.
fn check(message: &[u8]) -> io::Result<()> {
    let code =
        message[size_of::<libc::nlmsghdr>()..].first_chunk().map_or(0, |code| i32::from_ne_bytes(*code));
    if type_of(message) == libc::NLMSG_ERROR as u16 {
        return Err(io::Error::from_raw_os_error(-code));
    }
    Ok(())
}
