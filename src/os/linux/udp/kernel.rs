//! Tells from the kernel's version how it merges datagrams, which cannot be asked or tried without a network.

use nix::sys::utsname::uname;

/// Linux has this since 6.9 ("net: gro: add flush check in udp_gro_receive_segment").
const FIRST_SERIES: [u32; 2] = [6, 9];
/// These long-term series have it from these patch levels on, or earlier.
const BACKPORTS: [([u32; 2], u32); 2] = [([6, 1], 91), ([6, 6], 40)];

/// Whether the kernel is known not to merge datagrams whose TTLs differ (GRO).
pub fn keeps_ttls_apart() -> bool {
    uname().is_ok_and(|name| {
        has_flush_check(&name.release().to_string_lossy(), &name.version().to_string_lossy())
    })
}

/// Debian's `release` has a patch level of zero, and the real one is among the words of its `version`.
fn has_flush_check(release: &str, version: &str) -> bool {
    let Some((series, _)) = parse(release) else { return false };
    let mut versions = std::iter::once(release).chain(version.split(' ')).filter_map(parse);
    let is_backported = |(found, patch)| {
        found == series && BACKPORTS.iter().any(|&(fixed, since)| fixed == series && patch >= since)
    };
    series >= FIRST_SERIES || versions.any(is_backported)
}

/// Returns the series and the patch level that `text` starts with.
fn parse(text: &str) -> Option<([u32; 2], u32)> {
    let mut numbers =
        text.split(|letter: char| !letter.is_ascii_digit()).map_while(|digits| digits.parse().ok());
    Some(([numbers.next()?, numbers.next()?], numbers.next().unwrap_or(0)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_kernels_that_are_known_to_have_the_check_pass() {
        for (release, version, expected) in [
            ("6.18.44", "#1 SMP", true),
            ("7.0", "", true),
            ("6.1.0-28-amd64", "#1 SMP PREEMPT_DYNAMIC Debian 6.1.119-1 (2024-11-22)", true),
            ("6.1.0-18-amd64", "#1 SMP PREEMPT_DYNAMIC Debian 6.1.76-1 (2024-02-01)", false),
            ("6.8.0-49-generic", "#49~22.04.1-Ubuntu SMP 22.04.1", false),
            ("5.15.200", "", false),
            ("", "", false),
        ] {
            assert_eq!(has_flush_check(release, version), expected, "{release}");
        }
    }
}
