//! The error for a fault in the user's input, and the escaping that makes such input safe to print.

use std::fmt::Display;

use crate::trust::redact;

/// A fault in what the user gave, with its place and remedy. It makes a command exit with status 2.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(String);

impl ConfigError {
    /// clap uses the same status for wrong usage.
    pub const EXIT_STATUS: u8 = 2;

    pub fn new(message: impl Display) -> Self {
        Self(harmless(&message.to_string()))
    }
}

/// Returns `text` with secrets redacted, and with the characters that a terminal would obey escaped.
pub fn harmless(text: &str) -> String {
    let mut escaped = String::new();
    for character in redact(text).chars() {
        if controls_terminal(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

fn controls_terminal(character: char) -> bool {
    let changes_text_direction = matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    (character.is_control() && character != '\n') || changes_text_direction
}
