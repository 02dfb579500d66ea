//! All use of serde_yaml, which is no longer maintained and so is kept easy to replace.

use std::fmt;
use std::path::{Path, PathBuf};

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::{ConfigError, text};

const MAX_BYTES: usize = 1 << 20;
const MAX_NESTING: usize = 32;

/// A key of a mapping, or a position in a list.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    Key(&'a str),
    Index(usize),
}

pub struct Document {
    pub path: PathBuf,
    text: String,
    /// Every scalar is a string or null.
    pub root: Value,
}

pub fn to_yaml(value: &Value) -> String {
    serde_yaml::to_string(value).expect("YAML can hold any JSON value")
}

impl Document {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        let mut document =
            Self { path: path.into(), text: text::read(path, MAX_BYTES)?.to_string(), root: Value::Null };
        document.check_layout()?;
        let mut root: serde_yaml::Value =
            serde_yaml::from_str(&document.text).map_err(|error| document.syntax_error(&error))?;
        root.apply_merge().map_err(|error| document.syntax_error(&error))?;
        document.root = document.convert(&root, &[]);
        Ok(document)
    }

    /// The file's name with the line of the value at `steps`, or of its key.
    pub fn place(&self, steps: &[Step], of_key: bool) -> String {
        let aim = if of_key { Aim::KeyLine } else { Aim::ValueLine };
        let line =
            self.walk(steps, aim).err().and_then(|error| error.location()).map(|location| location.line());
        line.map_or_else(|| self.path.display().to_string(), |line| format!("{}:{line}", self.path.display()))
    }

    fn walk(&self, steps: &[Step], aim: Aim) -> Result<Option<String>, serde_yaml::Error> {
        Walk { steps, aim }.deserialize(serde_yaml::Deserializer::from_str(&self.text))
    }

    fn convert(&self, value: &serde_yaml::Value, steps: &[Step]) -> Value {
        use serde_yaml::Value as Yaml;
        match value {
            Yaml::Null => Value::Null,
            Yaml::String(text) => text.as_str().into(),
            Yaml::Bool(flag) => flag.to_string().into(),
            // As it was written, or the name 1e3 would become 1000.0. Only `name` needs the second pass.
            Yaml::Number(number) => {
                let written =
                    matches!(steps, [Step::Key("name")]).then(|| self.walk(steps, Aim::Text).ok()?).flatten();
                written.unwrap_or_else(|| number.to_string()).into()
            }
            Yaml::Sequence(items) => items.iter().map(|item| self.convert(item, &[Step::Index(0)])).collect(),
            Yaml::Mapping(entries) => Value::Object(Iterator::collect(entries.iter().map(|(key, value)| {
                let key = self.convert(key, &[]);
                let key = key.as_str().map_or_else(|| key.to_string(), str::to_owned);
                let value = self.convert(value, &[steps, &[Step::Key(&key)]].concat());
                (key, value)
            }))),
            Yaml::Tagged(tagged) => self.convert(&tagged.value, steps),
        }
    }

    /// Faults that the parser would describe badly, misread, or take long over.
    fn check_layout(&self) -> Result<(), ConfigError> {
        let mut nesting = 0usize;
        for (line, number) in self.text.lines().zip(1..) {
            let fault =
                |what: &str| Err(ConfigError::new(format_args!("{}:{number}: {what}", self.path.display())));
            let content = line.trim_start();
            if content.is_empty() || content.starts_with('#') {
                continue;
            }
            match line[..line.len() - content.len()].chars().find(|&c| c != ' ') {
                Some('\t') => return fault("this line is indented with a tab; YAML needs spaces"),
                Some(_) => {
                    return fault("this line is indented with a no-break space; retype it with plain spaces");
                }
                None => {}
            }
            for bracket in content.chars() {
                nesting = match bracket {
                    '[' | '{' => nesting + 1,
                    ']' | '}' => nesting.saturating_sub(1),
                    _ => nesting,
                };
                if nesting > MAX_NESTING {
                    return fault("brackets are nested more than 32 deep; close them");
                }
            }
        }
        Ok(())
    }

    fn syntax_error(&self, error: &serde_yaml::Error) -> ConfigError {
        let message = error.to_string();
        let mut line = error.location().map(|location| location.line());
        // The parser reports a repeated key at the start of its mapping.
        let repeated =
            message.split_once("duplicate entry with key \"").and_then(|(_, rest)| rest.split_once('"'));
        if let (Some((key, _)), Some(start)) = (repeated, line) {
            let defines =
                |text: &str| text.trim_start().strip_prefix(key).is_some_and(|rest| rest.starts_with(':'));
            line = self
                .text
                .lines()
                .zip(1..)
                .skip(start - 1)
                .filter(|(text, _)| defines(text))
                .nth(1)
                .map(|(_, number)| number)
                .or(line);
        }
        let place =
            format!("{}{}", self.path.display(), line.map(|line| format!(":{line}")).unwrap_or_default());
        let text = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
        ConfigError::new(match repeated {
            Some((key, _)) => format!("{place}: `{key}` is set twice; keep one"),
            None if text.contains("::") => {
                format!("{place}: {message}; put IPv6 addresses in quotes, as in \"[::]:6980\"")
            }
            None => format!("{place}: {message}; check the indentation, colons, quotes and brackets there"),
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Aim {
    Text,
    /// serde_yaml tells a position only in an error, so these two fail on purpose when they arrive.
    KeyLine,
    ValueLine,
}

struct Walk<'a> {
    steps: &'a [Step<'a>],
    aim: Aim,
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = Option<String>;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Self::Value, D::Error> {
        if self.steps.is_empty() && self.aim == Aim::Text {
            input.deserialize_str(self)
        } else {
            input.deserialize_any(self)
        }
    }
}

impl<'de> Visitor<'de> for Walk<'_> {
    type Value = Option<String>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("more steps")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        if self.aim == Aim::Text { Ok(Some(text.into())) } else { Err(E::custom("arrived")) }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let [Step::Index(index), steps @ ..] = self.steps else { return Err(A::Error::custom("arrived")) };
        (0..*index).try_for_each(|_| items.next_element::<IgnoredAny>().map(drop))?;
        Ok(items.next_element_seed(Walk { steps, ..self })?.flatten())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let [Step::Key(wanted), steps @ ..] = self.steps else { return Err(A::Error::custom("arrived")) };
        let mut found = None;
        while let Some(matches) =
            entries.next_key_seed(KeyTest { wanted, is_aim: steps.is_empty() && self.aim == Aim::KeyLine })?
        {
            if matches {
                found = entries.next_value_seed(Walk { steps, ..self })?;
            } else {
                entries.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }
}

struct KeyTest<'a> {
    wanted: &'a str,
    is_aim: bool,
}

impl<'de> DeserializeSeed<'de> for KeyTest<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<bool, D::Error> {
        input.deserialize_str(self)
    }
}

impl Visitor<'_> for KeyTest<'_> {
    type Value = bool;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a key")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<bool, E> {
        if key == self.wanted && self.is_aim { Err(E::custom("arrived")) } else { Ok(key == self.wanted) }
    }
}
