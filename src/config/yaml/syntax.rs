//! Parses YAML, and explains its syntax errors in terms that a user can act on.

use serde_yaml::Value as Yaml;

use super::pasted;

/// How deep brackets may nest. The parser takes long over deeper ones.
const MAX_NESTING: usize = 32;

/// A syntax error, with its remedy.
pub struct Fault {
    /// The line's number, counted from 1.
    pub line: Option<usize>,
    pub message: String,
}

/// Parses `text`, and resolves its merge keys (`<<`).
pub fn parse(text: &str) -> Result<Yaml, Fault> {
    check_layout(text)?;
    let mut root: Yaml = serde_yaml::from_str(text).map_err(|error| explain(text, &error))?;
    root.apply_merge().map_err(|error| explain(text, &error))?;
    Ok(root)
}

/// Catches the faults that the parser would describe badly, misread, or take long over.
fn check_layout(text: &str) -> Result<(), Fault> {
    let mut nesting = 0usize;
    for (line, number) in text.lines().zip(1..) {
        let fault = |message: &str| Err(Fault { line: Some(number), message: message.into() });
        let content = line.trim_start();
        if content.is_empty() || content.starts_with('#') {
            continue;
        }
        if line[..line.len() - content.len()].contains('\t') {
            return fault("this line is indented with a tab; YAML needs spaces");
        }
        if pasted::is_fence(line) {
            return fault("this line is a Markdown fence; keep only the lines between the fences");
        }
        for character in outside_quotes(content) {
            match character {
                '[' | '{' => nesting += 1,
                ']' | '}' => nesting = nesting.saturating_sub(1),
                _ => {}
            }
            if nesting > MAX_NESTING {
                return fault(&format!("brackets are nested more than {MAX_NESTING} deep; close them"));
            }
        }
    }
    Ok(())
}

/// Yields the characters of a line that are neither in its comment nor between quotes that it closes.
fn outside_quotes(line: &str) -> impl Iterator<Item = char> {
    let mut rest = line;
    let mut previous = ' ';
    std::iter::from_fn(move || {
        let character = rest.chars().next()?;
        rest = &rest[character.len_utf8()..];
        let starts_word = previous.is_whitespace() || "[{,".contains(previous);
        match character {
            '#' if previous.is_whitespace() => return None,
            '"' | '\'' if starts_word => rest = rest.split_once(character).map_or(rest, |(_, after)| after),
            _ => {}
        }
        previous = character;
        Some(character)
    })
}

/// Returns the number of the line that follows the first document in `text`.
fn end_of_first_document(text: &str) -> Option<usize> {
    let mut lines =
        text.lines().zip(1..).filter(|(line, _)| !line.trim().is_empty() && !line.starts_with('#'));
    let (_, first) = lines.next()?;
    let marker = lines.find(|(line, _)| line.starts_with("---") || line.starts_with("..."));
    Some(marker.map_or(first, |(_, number)| number))
}

/// Adds the likely remedy to the parser's error.
fn explain(text: &str, error: &serde_yaml::Error) -> Fault {
    let message = error.to_string();
    let line = error.location().map(|location| location.line());
    if let Some(key) = repeated_key(&message) {
        // The parser reports a repeated key at the start of its mapping.
        let line = line.map(|start| second_definition(text, key, start).unwrap_or(start));
        return Fault { line, message: format!("`{key}` is set twice; keep one") };
    }
    if message.contains("more than one document") {
        let message =
            "the settings end here, and more follows; remove any `---`, and write lines of `key: value`";
        return Fault { line: end_of_first_document(text), message: message.into() };
    }
    let faulty_line = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    let remedy = if faulty_line.contains("::") {
        "put IPv6 addresses in quotes, as in \"[::]:6980\""
    } else if faulty_line.contains('\\') {
        "put a path with backslashes in single quotes, as in 'C:\\mesh'"
    } else {
        "check the indentation, colons, quotes and brackets there"
    };
    Fault { line, message: format!("{message}; {remedy}") }
}

/// Returns the key that the parser's message calls a duplicate, if that is what the message is about.
fn repeated_key(message: &str) -> Option<&str> {
    let (_, rest) = message.split_once("duplicate entry with key \"")?;
    let (key, _) = rest.split_once('"')?;
    Some(key)
}

/// Returns the number of the second line that sets `key`, looking from line `start` on.
fn second_definition(text: &str, key: &str, start: usize) -> Option<usize> {
    let defines_key =
        |line: &str| line.trim_start().strip_prefix(key).is_some_and(|rest| rest.starts_with(':'));
    let lines = text.lines().zip(1..).skip(start - 1);
    let (_, number) = lines.filter(|(line, _)| defines_key(line)).nth(1)?;
    Some(number)
}
