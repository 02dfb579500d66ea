//! The fixed mesh that the fuzz targets run in. Its keys never change, so a recorded input stays valid.

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::LazyLock;

use crate::trust::{Claims, Entropy, Identity, NodeKey, Rotation, Secret};

static MEMBERS: LazyLock<[Identity; 3]> = LazyLock::new(|| [1, 2, 3].map(enroll));

/// The next secret, and the rotation to it, which keeps every member.
pub static ROTATION: LazyLock<(Secret, Rotation)> = LazyLock::new(|| {
    let kept = MEMBERS.each_ref().map(|member| member.certificate.clone());
    Rotation::empty(&secret().mesh()).rotate(&secret(), &kept, &mut Entropy::new([2; 32]))
});

pub fn secret() -> Secret {
    Secret::from_random([1; 32])
}

/// Returns member 1, 2 or 3. Member 1 is n1, at 10.44.0.1 and fd44::1.
pub fn member(number: u8) -> Identity {
    MEMBERS[usize::from(number) - 1].clone()
}

fn enroll(number: u8) -> Identity {
    let addresses = [format!("{}/16", ipv4(number)), format!("{}/64", ipv6(number))]
        .map(|text| text.parse().expect("an address with a prefix length is a network"));
    let name = format!("n{number}").parse().expect("a letter and digits make a name");
    secret().enroll(NodeKey::from_random([number; 32]), Claims::of_secret_holder(name, addresses.into()))
}

/// Returns the IPv4 address of member `number`, which is also its id.
pub fn ipv4(number: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 44, 0, number)
}

/// Returns the IPv6 address of member `number`.
pub fn ipv6(number: u8) -> Ipv6Addr {
    Ipv6Addr::new(0xfd44, 0, 0, 0, 0, 0, 0, number.into())
}
