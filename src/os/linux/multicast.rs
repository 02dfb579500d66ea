//! The multicast groups that the host has joined on a link.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::{fs, io};

use super::netlink::link_index;

const IPV4_GROUPS: &str = "/proc/thread-self/net/igmp";
const IPV6_GROUPS: &str = "/proc/thread-self/net/igmp6";
/// What a user can do about an error of [`joined_groups`].
pub const REMEDY: &str = "let the node read /proc/net/igmp and /proc/net/igmp6";

const HEXADECIMAL: u32 = 16;

/// Returns the groups of both IP versions on the link called `name`.
///
/// The kernel's own lists also have the groups that were joined before anybody listened to IGMP and MLD.
pub fn joined_groups(name: &str) -> io::Result<Vec<IpAddr>> {
    let index = link_index(name)?.to_string();
    let mut groups = parse_ipv4(&fs::read_to_string(IPV4_GROUPS)?, &index);
    match fs::read_to_string(IPV6_GROUPS) {
        Ok(text) => groups.extend(parse_ipv6(&text, &index)),
        // The kernel has no IPv6.
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => return Err(error),
    }
    Ok(groups)
}

/// Each link has a line that starts with its index, and then an indented one for each group. That starts with
/// the address's bytes, read as a number in the machine's order.
fn parse_ipv4(text: &str, index: &str) -> Vec<IpAddr> {
    let from_link = text.lines().skip_while(|line| line.split('\t').next() != Some(index));
    let group = |line: &str| {
        let number = u32::from_str_radix(line.split_whitespace().next()?, HEXADECIMAL).ok()?;
        Some(Ipv4Addr::from(number.to_ne_bytes()).into())
    };
    from_link.skip(1).take_while(|line| line.starts_with('\t')).filter_map(group).collect()
}

/// Each group has a line that starts with its link's index and name, and its address.
fn parse_ipv6(text: &str, index: &str) -> Vec<IpAddr> {
    let group = |line: &str| {
        let mut fields = line.split_whitespace();
        fields.next().filter(|&first| first == index)?;
        Some(Ipv6Addr::from_bits(u128::from_str_radix(fields.nth(1)?, HEXADECIMAL).ok()?).into())
    };
    text.lines().filter_map(group).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_groups_of_the_one_link_are_read() {
        let line = |bytes| format!("\t\t\t\t{:08X}     1 0:00000000\t\t0\n", u32::from_ne_bytes(bytes));
        let igmp = [
            "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n12\teth0      :     1      V3\n",
            &line([239, 0, 0, 12]),
            "1\ta-very-long-name:     2      V3\n",
            &line([239, 1, 2, 3]),
            &line([224, 0, 0, 1]),
            "3\teth1      :     1      V3\n",
            &line([239, 0, 0, 3]),
        ];
        assert_eq!(parse_ipv4(&igmp.concat(), "1"), [IpAddr::from([239, 1, 2, 3]), [224, 0, 0, 1].into()]);

        let igmp6 = "12   eth0            ff020000000000000000000000000001     1 0000000C 0\n\
                     1    tunhop0         ff150000000000000000000000000007     1 00000004 0\n";
        assert_eq!(parse_ipv6(igmp6, "1"), ["ff15::7".parse::<IpAddr>().unwrap()]);
    }
}
