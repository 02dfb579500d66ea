//! The text of /etc/hosts (hosts(5)), and a marked block of entries within it.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::host;

const BEGIN: &str = "# BEGIN tunhop ";
const END: &str = "# END tunhop ";

/// A host's lines in the block.
pub struct Entry {
    pub addresses: Vec<IpAddr>,
    /// It ends in the block's suffix.
    pub full_name: String,
    pub short_name: Option<String>,
}

/// The part of the file that has one owner.
pub struct Block {
    begin: String,
    end: String,
    suffix: &'static str,
}

impl Block {
    /// `owner` tells this block from others. The full names of all its entries end in `suffix`.
    pub fn new(owner: &str, suffix: &'static str) -> Self {
        Self::with_markers_of(&owner.trim().escape_default().to_string(), suffix)
    }

    fn with_markers_of(owner: &str, suffix: &'static str) -> Self {
        Self { begin: format!("{BEGIN}{owner}"), end: format!("{END}{owner}"), suffix }
    }

    /// Returns `text` with `entries` in the block, or with no block if there are none.
    ///
    /// A name that the other lines or the host itself have is left out, so that no entry shadows it.
    pub fn put_into(&self, text: &[u8], entries: &[Entry]) -> Vec<u8> {
        let (mut others, place) = self.other_lines(text);
        let taken = taken_names(&others, entries);
        let is_free = |name: &&String| !taken.contains(name.as_bytes());
        let mut block = String::new();
        for Entry { addresses, full_name, short_name } in
            entries.iter().filter(|entry| is_free(&&entry.full_name))
        {
            let alias =
                short_name.as_ref().filter(is_free).map(|name| format!(" {name}")).unwrap_or_default();
            block.extend(addresses.iter().map(|address| format!("{address}\t{full_name}{alias}\n")));
        }
        if !block.is_empty() {
            block = format!("{}\n{block}{}\n", self.begin, self.end);
        }
        // The block stays where it is, or two owners would keep moving theirs. A new one goes last, so that
        // others' lines seldom move, but before a last line that lacks its line feed.
        let last = others.len() - usize::from(others.last().is_some_and(|line| !line.ends_with(b"\n")));
        others.insert(place.map_or(last, |place| place.min(last)), block.as_bytes());
        others.concat()
    }

    /// Returns the lines that are not the block's, and its place among them.
    /// Somebody may have put lines into it, or deleted a marker.
    fn other_lines<'a>(&self, text: &'a [u8]) -> (Vec<&'a [u8]>, Option<usize>) {
        let is_entry =
            |line: &[u8]| names_in(line).next().is_some_and(|name| name.ends_with(self.suffix.as_bytes()));
        let mut others: Vec<&[u8]> = Vec::new();
        let mut is_inside = false;
        let mut place = None;
        for line in text.split_inclusive(|&byte| byte == b'\n') {
            if line.trim_ascii() == self.begin.as_bytes() {
                is_inside = true;
                place.get_or_insert(others.len());
            } else if line.trim_ascii() == self.end.as_bytes() {
                while !is_inside && others.pop_if(|line| is_entry(line)).is_some() {}
                is_inside = false;
            } else if !(is_inside && is_entry(line)) {
                is_inside &= !line.starts_with(BEGIN.as_bytes());
                others.push(line);
            }
        }
        (others, place)
    }
}

/// Returns `text` without the block of any owner.
pub fn without_blocks(text: &[u8], suffix: &'static str) -> Vec<u8> {
    let lines = text.split(|&byte| byte == b'\n');
    let owners = lines.filter_map(|line| str::from_utf8(line).ok()?.trim_ascii().strip_prefix(BEGIN));
    owners.fold(text.to_vec(), |text, owner| Block::with_markers_of(owner, suffix).put_into(&text, &[]))
}

/// Returns those names of `entries` that `lines` have, and the host's own. A block list can have millions.
fn taken_names(lines: &[&[u8]], entries: &[Entry]) -> BTreeSet<Vec<u8>> {
    let names = entries.iter().flat_map(|entry| entry.short_name.iter().chain([&entry.full_name]));
    let wanted: BTreeSet<&[u8]> = names.map(String::as_bytes).collect();
    let own_name = host::name();
    let own = own_name.split('.').take(1).map(str::as_bytes);
    let present = lines.iter().flat_map(|line| names_in(line)).chain(own);
    present.map(<[u8]>::to_ascii_lowercase).filter(|name| wanted.contains(&name[..])).collect()
}

/// Yields the fields of a line that follow its address.
fn names_in(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    let before_comment = line.split(|&byte| byte == b'#').next().unwrap_or_default();
    before_comment.split(u8::is_ascii_whitespace).filter(|field| !field.is_empty()).skip(1)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const BLOCK: &str = "# BEGIN tunhop a\n10.0.0.1\tbob.test bob\n# END tunhop a\n";

    fn put(text: impl AsRef<[u8]>, names: &[&str]) -> Vec<u8> {
        let entry = |name: &&str| Entry {
            addresses: vec![[10, 0, 0, 1].into()],
            full_name: format!("{name}.test"),
            short_name: Some((*name).into()),
        };
        Block::new("a", ".test").put_into(text.as_ref(), &Vec::from_iter(names.iter().map(entry)))
    }

    fn put_text(text: &str, names: &[&str]) -> String {
        String::from_utf8(put(text, names)).unwrap()
    }

    #[test]
    fn a_name_that_the_host_has_is_left_out() {
        let text = "192.0.2.1 printer.lan Printer # bob\n192.0.2.2 nas.test\n";
        let own = host::name().split('.').next().unwrap().to_lowercase();
        let block = format!("10.0.0.1\tbob.test bob\n10.0.0.1\tprinter.test\n10.0.0.1\t{own}.test\n");
        let expected = format!("{text}# BEGIN tunhop a\n{block}# END tunhop a\n");
        assert_eq!(put_text(text, &["bob", "printer", "nas", &own]), expected);
    }

    #[test]
    fn lines_of_others_survive_a_block_that_was_edited() {
        let other_block = "# BEGIN tunhop b\n10.0.0.2\teve.test\n# END tunhop b\n";
        assert_eq!(put_text(&BLOCK.replace("# END", "192.0.2.1 nas\n# END"), &[]), "192.0.2.1 nas\n");
        assert_eq!(put_text(&BLOCK.replace("# BEGIN tunhop a", "192.0.2.1 nas"), &[]), "192.0.2.1 nas\n");
        assert_eq!(put_text(&BLOCK.replace("# END tunhop a\n", other_block), &[]), other_block);
        assert_eq!(put_text(&BLOCK.replace('\n', "\r\n").repeat(2), &["bob"]), BLOCK);
    }

    #[test]
    fn a_block_that_others_follow_needs_no_change() {
        let text = format!("{BLOCK}# BEGIN tunhop b\n10.0.0.2\teve.test\n# END tunhop b\n192.0.2.1 nas\n");
        assert_eq!(put_text(&text, &["bob"]), text);
    }

    #[test]
    fn the_blocks_of_all_owners_can_be_left_out() {
        let text = format!("{BLOCK}192.0.2.1 nas\n{}", BLOCK.replace("tunhop a", "tunhop \\u{e9}"));
        assert_eq!(without_blocks(text.as_bytes(), ".test"), b"192.0.2.1 nas\n");
    }

    proptest! {
        #![proptest_config(crate::testing::seeded(500))]

        #[test]
        fn any_file_comes_back_byte_for_byte(
            text in prop::collection::vec(prop::sample::select(&b"ab1 .#\t\r\n\n\xff"[..]), 0..80)
        ) {
            let with_block = put(&text, &["carol"]);
            prop_assert_ne!(&with_block, &text);
            prop_assert_eq!(&put(&with_block, &["carol"]), &with_block);
            prop_assert_eq!(put(&with_block, &[]), text);
        }
    }
}
