//! Undoes what web pages and chat do to YAML that is copied from them. Every line keeps its number.

const FENCES: [&str; 2] = ["```", "~~~"];

/// Returns `text` without a Markdown fence around it, and with plain spaces between its keys and values.
pub fn clean(text: &str) -> String {
    let mut lines: Vec<String> = text.split('\n').map(with_plain_spaces).collect();
    let first = lines.iter().position(|line| !line.trim().is_empty());
    let last = lines.iter().rposition(|line| !line.trim().is_empty());
    for index in first.into_iter().chain(last) {
        if is_fence(&lines[index]) {
            lines[index].clear();
        }
    }
    lines.join("\n")
}

pub fn is_fence(line: &str) -> bool {
    FENCES.iter().any(|fence| line.trim_start().starts_with(fence))
}

/// Replaces each no-break or wide space that is beside YAML's punctuation. One within a value may be meant.
fn with_plain_spaces(line: &str) -> String {
    let is_punctuation = |character: char| ":-,[]{}#".contains(character);
    let mut cleaned = String::new();
    let mut rest = line;
    while let Some(start) = rest.find(char::is_whitespace) {
        let (word, from_gap) = rest.split_at(start);
        rest = from_gap.trim_start();
        let gap = &from_gap[..from_gap.len() - rest.len()];
        let is_in_value = !word.is_empty()
            && !word.ends_with(is_punctuation)
            && rest.starts_with(|next| !is_punctuation(next));
        cleaned += word;
        cleaned.extend(gap.chars().map(|space| if space.is_ascii() || is_in_value { space } else { ' ' }));
    }
    cleaned + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fence_and_odd_spaces_go_but_lines_and_values_stay() {
        let pasted = "\n```yaml\ntun:\n\u{a0}\u{a0}name:\u{a0}a\u{a0}\npeers\u{202f}: [a,\u{a0}b]\nstate_dir: my\u{a0}state\n```\n";
        assert_eq!(clean(pasted), "\n\ntun:\n  name: a \npeers : [a, b]\nstate_dir: my\u{a0}state\n\n");
    }
}
