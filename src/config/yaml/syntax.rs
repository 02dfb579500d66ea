//! Parses YAML, and explains its syntax errors in terms that a user can act on.

use serde_yaml::Value as Yaml;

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
        let indentation = &line[..line.len() - content.len()];
        match indentation.chars().find(|&c| c != ' ') {
            Some('\t') => return fault("this line is indented with a tab; YAML needs spaces"),
            Some(_) => {
                return fault("this line is indented with a no-break space; retype it with plain spaces");
            }
            None => {}
        }
        for character in content.chars() {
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

/// Adds the likely remedy to the parser's error.
fn explain(text: &str, error: &serde_yaml::Error) -> Fault {
    let message = error.to_string();
    let line = error.location().map(|location| location.line());
    if let Some(key) = repeated_key(&message) {
        // The parser reports a repeated key at the start of its mapping.
        let line = line.map(|start| second_definition(text, key, start).unwrap_or(start));
        return Fault { line, message: format!("`{key}` is set twice; keep one") };
    }
    let faulty_line = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
    let remedy = if faulty_line.contains("::") {
        "put IPv6 addresses in quotes, as in \"[::]:6980\""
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
