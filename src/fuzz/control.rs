//! The `control` target, which feeds the parsers of the control socket's requests and of the texts in them.

use super::members::member;
use crate::agent::control::{InviteRequest, Question, Request};
use crate::config::Setting;
use crate::forward::firewall::Rule;
use crate::stack::HostPort;
use crate::trust::{self, Group, Name, PublicKey};

/// The character that starts a terminal's control sequences.
const ESCAPE: char = '\x1b';

/// Tries the input as one line on the control socket.
pub fn run(input: &[u8]) {
    let Ok(request) = serde_json::from_slice::<Request>(input) else { return };
    assert!(serde_json::from_slice::<Request>(&to_json(&request)).is_ok());
    match request {
        Request::Ask(Question::Invite(InviteRequest { name, groups, key, peers, addresses, .. })) => {
            for subnet in addresses {
                let _ = trust::free_address(subnet, 7, |_| false);
            }
            for text in [name].into_iter().chain(groups).chain(key).chain(peers) {
                try_every_parser(&text);
            }
        }
        Request::Ask(Question::Revoke(text) | Question::Find(text)) => try_every_parser(&text),
        _ => {}
    }
}

fn try_every_parser(text: &str) {
    text.parse::<Name>().ok();
    text.parse::<Group>().ok();
    text.parse::<PublicKey>().ok();
    Rule::parse(text).ok();
    let _ = HostPort::parse(text);
    assert!(!crate::config::harmless(text).contains(ESCAPE));
}

pub fn seeds() -> Vec<Vec<u8>> {
    let own = member(1).certificate;
    let invite = InviteRequest {
        name: "bob".into(),
        addresses: own.claims.addresses.clone(),
        groups: vec!["ops".into()],
        grants: own.claims.grants.clone(),
        key: Some(own.key.to_string()),
        peers: vec!["[::1]:7".into()],
        lifetime_s: Some(60),
        renews: false,
    };
    let requests = [
        Request::Ask(Question::Status),
        Request::Ask(Question::Invite(invite)),
        Request::Ask(Question::Find("group:a=1-2/tcp@10.0.0.0/8".into())),
        Request::Ask(Question::Inquire { to: own.shown_address(), about: None }),
        Request::Exec,
    ];
    requests.iter().map(to_json).collect()
}

fn to_json(request: &Request) -> Vec<u8> {
    serde_json::to_vec(request).expect("every request can be written as JSON")
}
