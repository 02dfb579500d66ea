//! YAML files, as JSON values that can name the line of each key.
//!
//! All use of serde_yaml is in this folder, because it is no longer maintained and must be easy to replace.

mod locate;
mod pasted;
mod syntax;

use std::path::{Path, PathBuf};

pub use locate::Step;
use serde_json::{Map, Value};
use serde_yaml::Value as Yaml;

use super::{ConfigError, text};

const MAX_BYTES: usize = 1 << 20;

/// A YAML file that has been parsed.
pub struct Document {
    path: PathBuf,
    text: String,
    root: Value,
}

impl Document {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let text = pasted::clean(&text::read(path, MAX_BYTES)?);
        let yaml = syntax::parse(&text).map_err(|fault| {
            ConfigError::new(format_args!("{}: {}", place(path, fault.line), fault.message))
        })?;
        let mut root = to_json(&yaml);
        // A name that looks like a number is taken as it was written, or 1e3 would become 1000.0.
        if yaml["name"].is_number()
            && let Some(written) = locate::text_at(&text, &[Step::Key("name")])
        {
            root["name"] = written.into();
        }
        Ok(Self { path: path.into(), text, root })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Returns the file's content, in which every scalar is a string or null.
    pub fn root(&self) -> &Value {
        &self.root
    }

    /// Returns the file's name with the line of the key that `steps` end at, such as `node.yaml:3`.
    pub fn place_of_key(&self, steps: &[Step]) -> String {
        place(&self.path, locate::line_of_key(&self.text, steps))
    }

    /// Returns the file's name with the line of the value that `steps` lead to.
    pub fn place_of_value(&self, steps: &[Step]) -> String {
        place(&self.path, locate::line_of_value(&self.text, steps))
    }
}

pub fn to_yaml(value: &Value) -> String {
    serde_yaml::to_string(value).expect("YAML can hold any JSON value")
}

fn place(path: &Path, line: Option<usize>) -> String {
    match line {
        Some(line) => format!("{}:{line}", path.display()),
        None => path.display().to_string(),
    }
}

/// Converts a value, with its scalars as strings, so that a file's values parse like those of flags.
fn to_json(yaml: &Yaml) -> Value {
    match yaml {
        Yaml::Null => Value::Null,
        Yaml::String(text) => text.as_str().into(),
        Yaml::Bool(flag) => flag.to_string().into(),
        Yaml::Number(number) => number.to_string().into(),
        Yaml::Sequence(items) => items.iter().map(to_json).collect(),
        Yaml::Mapping(entries) => {
            let mut object = Map::new();
            for (key, value) in entries {
                let key = match to_json(key) {
                    Value::String(text) => text,
                    other => other.to_string(),
                };
                object.insert(key, to_json(value));
            }
            Value::Object(object)
        }
        Yaml::Tagged(tagged) => to_json(&tagged.value),
    }
}
