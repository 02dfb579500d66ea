//! Finds the source that decides a key, and names that source in error messages.

use std::collections::BTreeMap;

use serde_json::Value;

use super::ConfigError;
use super::remembered::Remembered;
use super::sources::{Flag, Sources, variables_of};
use super::yaml::{Document, Step};

/// A key's unparsed value, and where it comes from. The variants are in order of precedence.
pub enum Found<'a> {
    /// A flag sets it. The values of a repeated flag are joined with commas.
    Flag {
        name: &'a str,
        text: String,
    },
    Variable {
        name: String,
        text: &'a str,
    },
    /// A command such as `tunhop set` has stored it.
    Remembered {
        text: &'a str,
    },
    File {
        document: &'a Document,
        value: &'a Value,
    },
    /// The node inherits it from its invitation.
    Invitation {
        text: &'a str,
    },
    Nowhere,
}

impl Found<'_> {
    /// Returns the value in the form that a file would give it. Only a file can give more than a string.
    pub fn into_value(self) -> Option<Value> {
        match self {
            Self::Flag { text, .. } => Some(text.into()),
            Self::Variable { text, .. } | Self::Remembered { text } | Self::Invitation { text } => {
                Some(text.into())
            }
            Self::File { value, .. } => Some(value.clone()),
            Self::Nowhere => None,
        }
    }

    /// Names the source of `key` for a message, such as `--peer` or `node.yaml:3`.
    pub fn place(self, key: &str) -> String {
        match self {
            Self::Flag { name, .. } => name.into(),
            Self::Variable { name, .. } => name,
            Self::File { document, .. } => document.place_of_key(&steps_to(key)),
            Self::Remembered { .. } => "tunhop set".into(),
            Self::Invitation { .. } => "the invitation".into(),
            Self::Nowhere => "the default".into(),
        }
    }

    /// Names the source of one item of the list at `key`. In a file, an item has a line of its own.
    pub fn place_of_item(self, key: &str, index: usize) -> String {
        let Self::File { document, value: Value::Array(_) } = self else { return self.place(key) };
        let mut steps = steps_to(key);
        steps.push(Step::Index(index));
        document.place_of_value(&steps)
    }
}

fn steps_to(key: &str) -> Vec<Step<'_>> {
    key.split('.').map(Step::Key).collect()
}

/// Every source of keys, with the file read.
pub struct Lookup<'a> {
    sources: &'a Sources,
    document: Option<Document>,
    remembered: Remembered,
    /// The text that the invitation gives, by key.
    inherited: BTreeMap<String, String>,
}

impl<'a> Lookup<'a> {
    /// Reads the file that `sources` names, if it names one.
    pub fn new(sources: &'a Sources) -> Result<Self, ConfigError> {
        let document = sources.file.as_deref().map(Document::read).transpose()?;
        if let Some(document) = &document
            && !matches!(document.root(), Value::Object(_) | Value::Null)
        {
            let place = document.place_of_value(&[]);
            return Err(ConfigError::new(format_args!(
                "{place}: this is not a configuration; write lines of `key: value`"
            )));
        }
        Ok(Self { sources, document, remembered: Remembered::default(), inherited: BTreeMap::new() })
    }

    pub fn sources(&self) -> &'a Sources {
        self.sources
    }

    pub fn document(&self) -> Option<&Document> {
        self.document.as_ref()
    }

    /// Adds the remembered values, between the variables and the file.
    pub fn recall(&mut self, remembered: Remembered) {
        self.remembered = remembered;
    }

    pub fn remembered(&self) -> &Remembered {
        &self.remembered
    }

    /// Adds an invitation's keys and values, below all other sources.
    pub fn inherit(&mut self, values: impl IntoIterator<Item = (String, String)>) {
        self.inherited.extend(values);
    }

    /// Returns the value of `key` from the source with the highest precedence.
    pub fn find(&self, key: &str) -> Found<'_> {
        self.find_in_flags(key)
            .or_else(|| self.find_in_variables(key))
            .or_else(|| self.remembered.0.get(key).map(|text| Found::Remembered { text }))
            .or_else(|| self.find_in_file(key))
            .or_else(|| self.inherited.get(key).map(|text| Found::Invitation { text }))
            .unwrap_or(Found::Nowhere)
    }

    /// Whether the file has `key`, even with nothing after it.
    pub fn is_in_file(&self, key: &str) -> bool {
        let pointer = format!("/{}", key.replace('.', "/"));
        self.document().is_some_and(|document| document.root().pointer(&pointer).is_some())
    }

    fn find_in_flags(&self, key: &str) -> Option<Found<'_>> {
        let flags: Vec<&Flag> = self.sources.flags.iter().filter(|flag| flag.key == key).collect();
        let values: Vec<&str> = flags.iter().map(|flag| flag.value.as_str()).collect();
        Some(Found::Flag { name: &flags.first()?.name, text: values.join(",") })
    }

    fn find_in_variables(&self, key: &str) -> Option<Found<'_>> {
        variables_of(key).find_map(|name| Some(Found::Variable { text: self.sources.variable(&name)?, name }))
    }

    pub fn find_in_file(&self, key: &str) -> Option<Found<'_>> {
        let document = self.document()?;
        let value = key.split('.').fold(document.root(), |section, step| &section[step]);
        // A file that lists no peers, as examples do, must not hide those of the invitation.
        let yields = value.as_array().is_some_and(Vec::is_empty) && self.inherited.contains_key(key);
        if value.is_null() || yields { None } else { Some(Found::File { document, value }) }
    }
}
