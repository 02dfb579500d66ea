//! Looks each key up in the flags, the environment and the file, and blames the right one for a fault.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::ConfigError;
use super::values::Setting;
use super::yaml::{Document, Step};
use crate::trust::redact;

/// Variables that are named after a flag. Every key also has one named after itself.
const SHORT_VARIABLES: [(&str, &str); 5] = [
    ("peers", "TUNHOP_PEER"),
    ("addresses", "TUNHOP_ADDRESS"),
    ("announce.prefixes", "TUNHOP_ANNOUNCE"),
    ("forwards", "TUNHOP_FORWARD"),
    ("gateways.exit", "TUNHOP_EXIT"),
];

const INVITATION: &str = "the invitation";

/// A key set on the command line.
#[derive(Clone, Debug)]
pub struct Flag {
    /// As the user wrote it, such as `--peer`.
    pub name: String,
    pub key: String,
    pub value: String,
}

#[derive(Clone, Default)]
pub struct Sources {
    pub flags: Vec<Flag>,
    pub variables: BTreeMap<String, String>,
    pub file: Option<PathBuf>,
}

/// Where a key's value comes from.
enum Found<'a> {
    /// A flag or a variable, by name.
    Text(String, String),
    File(&'a Document, &'a Value),
    Nowhere,
}

pub struct Keys<'a> {
    sources: &'a Sources,
    document: Option<Document>,
    /// As text, such as an invitation gives. They come below all else.
    pub defaults: BTreeMap<String, String>,
    /// Every key that was asked for, which is every key that exists.
    known: Vec<&'static str>,
    /// Their values in force, nested as in a file.
    pub in_force: Value,
    /// Where a user can look them up.
    reference: &'static str,
}

pub fn variable_of(key: &str) -> String {
    format!("TUNHOP_{}", key.replace('.', "_").to_uppercase())
}

fn steps(key: &str) -> Vec<Step<'_>> {
    key.split('.').map(Step::Key).collect()
}

impl<'a> Keys<'a> {
    pub fn new(sources: &'a Sources) -> Result<Self, ConfigError> {
        let document = sources.file.as_deref().map(Document::read).transpose()?;
        if let Some(document) =
            document.as_ref().filter(|document| !document.root.is_object() && !document.root.is_null())
        {
            let place = document.place(&[], false);
            return Err(ConfigError::new(format_args!(
                "{place}: this is not a configuration; write lines of `key: value`"
            )));
        }
        Ok(Self {
            sources,
            document,
            defaults: BTreeMap::new(),
            known: Vec::new(),
            in_force: Value::Null,
            reference: "`tunhop check`",
        })
    }

    pub fn listed_in(self, reference: &'static str) -> Self {
        Self { reference, ..self }
    }

    pub fn optional<T: Setting>(&mut self, key: &'static str) -> Result<Option<T>, ConfigError> {
        let text = match self.find(key) {
            Found::Text(_, text) => Some(text),
            Found::File(_, Value::String(text)) => Some(text.clone()),
            Found::File(..) => {
                return Err(
                    self.fault(key, "takes one value, not a list or a section; in quotes if it has brackets")
                );
            }
            Found::Nowhere => None,
        };
        let value = text.map(|text| parse::<T>(&text).map_err(|what| self.fault(key, what))).transpose()?;
        self.record(key, value.as_ref().map_or(Value::Null, T::show));
        Ok(value)
    }

    pub fn get<T: Setting>(&mut self, key: &'static str, default: T) -> Result<T, ConfigError> {
        let value = self.optional(key)?.unwrap_or(default);
        self.record(key, value.show());
        Ok(value)
    }

    /// As `get`, for a value that must pass `test`; `rule` says what that asks.
    pub fn checked<T: Setting>(
        &mut self,
        key: &'static str,
        default: T,
        test: impl Fn(&T) -> bool,
        rule: &str,
    ) -> Result<T, ConfigError> {
        Some(self.get(key, default)?)
            .filter(test)
            .ok_or_else(|| self.fault(key, format_args!("must be {rule}")))
    }

    pub fn within<T: Setting + PartialOrd>(
        &mut self,
        key: &'static str,
        default: T,
        range: RangeInclusive<T>,
    ) -> Result<T, ConfigError> {
        let rule = format!("from {} to {}", range.start().show(), range.end().show()).replace('"', "");
        self.checked(key, default, |value| range.contains(value), &rule)
    }

    /// One of `options` by its name; the first by default.
    pub fn choice<T: Clone>(&mut self, key: &'static str, options: &[(&str, T)]) -> Result<T, ConfigError> {
        let chosen = self.get(key, options[0].0.to_owned())?;
        let option =
            options.iter().find(|(name, _)| name.eq_ignore_ascii_case(&chosen)).ok_or_else(|| {
                let names: Vec<_> = options.iter().map(|&(name, _)| name).collect();
                self.fault(key, format_args!("`{chosen}` is not available; write {}", names.join(" or ")))
            })?;
        self.record(key, option.0.into());
        Ok(option.1.clone())
    }

    /// A list, a single value, or values with commas or spaces between them. Repeats count once.
    pub fn list<T: Setting>(&mut self, key: &'static str, limit: usize) -> Result<Vec<T>, ConfigError> {
        let items = match self.find(key) {
            Found::Text(_, text) => vec![text.into()],
            Found::File(_, Value::Array(items)) => items.clone(),
            Found::File(_, item) => vec![item.clone()],
            Found::Nowhere => Vec::new(),
        };
        let (mut values, mut shown, mut seen) = (Vec::new(), Vec::new(), std::collections::BTreeSet::new());
        for (index, item) in items.iter().enumerate().filter(|(_, item)| !item.is_null()) {
            let fault = |what: String| {
                ConfigError::new(format_args!("{}: {key}: {what}", self.place(key, Some(index))))
            };
            for text in T::texts_of(item).map_err(fault)? {
                let value = parse::<T>(&text).map_err(fault)?;
                if seen.insert(value.show().to_string()) {
                    shown.push(value.show());
                    values.push(value);
                }
            }
        }
        if values.len() > limit {
            return Err(self.fault(key, format_args!("has {} entries; the limit is {limit}", values.len())));
        }
        self.record(key, shown.into());
        Ok(values)
    }

    /// As `list`, where an empty list and no list differ. A key with nothing after it is an empty list.
    pub fn optional_list<T: Setting>(
        &mut self,
        key: &'static str,
        limit: usize,
    ) -> Result<Option<Vec<T>>, ConfigError> {
        let values = self.list(key, limit)?;
        if matches!(self.find(key), Found::Nowhere) && !self.is_in_file(key) {
            self.in_force[key.split('.').next().unwrap_or(key)] = Value::Null;
            return Ok(None);
        }
        Ok(Some(values))
    }

    pub fn is_in_file(&self, key: &str) -> bool {
        self.document
            .as_ref()
            .is_some_and(|it| it.root.pointer(&format!("/{}", key.replace('.', "/"))).is_some())
    }

    /// Made absolute: from the file's folder if the file gave it, else from the working directory.
    pub fn path(
        &mut self,
        key: &'static str,
        default: Option<PathBuf>,
    ) -> Result<Option<PathBuf>, ConfigError> {
        let given = self.optional::<String>(key)?.map(|text| {
            match (self.find(key), text.strip_prefix("~/"), self.variable("HOME")) {
                (_, Some(rest), Some(home)) => Path::new(home).join(rest),
                (Found::File(document, _), ..) => document.path.with_file_name(text),
                _ => text.into(),
            }
        });
        let path =
            given.or(default).map(std::path::absolute).transpose().map_err(|error| self.fault(key, error))?;
        self.record(key, path.as_ref().map_or(Value::Null, |path| path.to_string_lossy().into()));
        Ok(path)
    }

    /// A variable that is set and not empty.
    pub fn variable(&self, name: &str) -> Option<&'a str> {
        self.sources.variables.get(name).map(String::as_str).filter(|value| !value.trim().is_empty())
    }

    /// Puts `value` in force. Returns whether the user had asked for another.
    pub fn overrule(&mut self, key: &str, value: Value) -> bool {
        let is_given = !matches!(self.find(key), Found::Nowhere);
        (std::mem::replace(&mut self.in_force[key], value) != self.in_force[key]) && is_given
    }

    pub fn is_inherited(&self, key: &str) -> bool {
        matches!(self.find(key), Found::Text(place, _) if place == INVITATION)
    }

    pub fn is_flagged(&self, key: &str) -> bool {
        self.sources.flags.iter().any(|flag| flag.key == key)
    }

    pub fn fault(&self, key: &str, what: impl Display) -> ConfigError {
        ConfigError::new(format_args!("{}: {key}: {what}", self.place(key, None)))
    }

    /// Call it once every key has been asked for.
    pub fn refuse_unknown(&self) -> Result<(), ConfigError> {
        if let Some(flag) = self.sources.flags.iter().find(|flag| !self.known.contains(&flag.key.as_str())) {
            return Err(self.unknown(&flag.name, &flag.key));
        }
        let Some(document) = &self.document else { return Ok(()) };
        for (name, value) in document.root.as_object().into_iter().flatten() {
            let place = |steps: &[Step]| document.place(steps, true);
            let first_inside =
                self.known.iter().find_map(|key| key.strip_prefix(name.as_str())?.strip_prefix('.'));
            match (first_inside, value) {
                (None, _) if self.known.contains(&name.as_str()) && !name.contains('.') => {}
                (None, _) => return Err(self.unknown(&place(&[Step::Key(name)]), name)),
                (Some(_), Value::Null) => {}
                (Some(_), Value::Object(section)) => {
                    if let Some(inner) =
                        section.keys().find(|inner| !self.known.contains(&format!("{name}.{inner}").as_str()))
                    {
                        return Err(self.unknown(
                            &place(&[Step::Key(name), Step::Key(inner)]),
                            &format!("{name}.{inner}"),
                        ));
                    }
                }
                (Some(inner), _) => {
                    let place = place(&[Step::Key(name)]);
                    return Err(ConfigError::new(format_args!(
                        "{place}: `{name}` is a section; indent its keys below it, as in `  {inner}: …`"
                    )));
                }
            }
        }
        Ok(())
    }

    /// Variables that are not ours but nearly. Others are left alone: tools set all sorts.
    pub fn misspelt_variables(&self) -> Vec<String> {
        let ours: Vec<String> = self
            .known
            .iter()
            .map(|key| variable_of(key))
            .chain(SHORT_VARIABLES.map(|(_, name)| name.into()))
            .collect();
        let warning = |name: &String| {
            let meant = ours
                .iter()
                .find(|meant| strsim::damerau_levenshtein(meant, name) == 1 && !ours.contains(name))?;
            Some(format!("{} is ignored; did you mean {meant}?", name.escape_debug()))
        };
        self.sources.variables.keys().filter_map(warning).collect()
    }

    fn unknown(&self, place: &str, key: &str) -> ConfigError {
        let leaf = |key: &str| key.rsplit('.').next().unwrap_or_default().to_lowercase();
        let sections = self.known.iter().filter_map(|known| Some(known.split_once('.')?.0));
        let distance = |known: &str| {
            strsim::damerau_levenshtein(known, key)
                .min(strsim::damerau_levenshtein(&leaf(known), &leaf(key)) + 1)
        };
        let nearest = self
            .known
            .iter()
            .copied()
            .chain(sections)
            .filter(|_| key.len() < 100)
            .min_by_key(|known| distance(known));
        let remedy = match nearest.filter(|known| distance(known) <= (key.len() / 3).clamp(1, 2)) {
            _ if key == "secret" => {
                "keep the secret in a file of its own and name that in `secret_file`, or set TUNHOP_SECRET"
                    .into()
            }
            _ if leaf(key) == "mtu" => {
                "remove it; the MTU is fixed, and narrower paths are dealt with".into()
            }
            Some(known) => match known.split_once('.') {
                Some((section, inner)) => format!("did you mean `{inner}`, indented under `{section}:`?"),
                None => format!(
                    "did you mean `{known}`{}?",
                    if key.contains('.') { ", not indented" } else { "" }
                ),
            },
            None => format!("remove it; {} lists every key", self.reference),
        };
        ConfigError::new(format_args!("{place}: unknown key `{key}`; {remedy}"))
    }

    fn find(&self, key: &str) -> Found<'_> {
        let flags: Vec<&Flag> = self.sources.flags.iter().filter(|flag| flag.key == key).collect();
        if let Some(first) = flags.first() {
            return Found::Text(
                first.name.clone(),
                flags.iter().map(|flag| flag.value.as_str()).collect::<Vec<_>>().join(","),
            );
        }
        let short =
            SHORT_VARIABLES.iter().filter(|&&(long, _)| long == key).map(|&(_, name)| name.to_owned());
        if let Some((text, name)) =
            [variable_of(key)].into_iter().chain(short).find_map(|name| Some((self.variable(&name)?, name)))
        {
            return Found::Text(name, text.into());
        }
        let in_file = self
            .document
            .as_ref()
            .map(|document| (document, key.split('.').fold(&document.root, |value, step| &value[step])));
        match (in_file.filter(|(_, value)| !value.is_null()), self.defaults.get(key)) {
            (Some((document, value)), _) => Found::File(document, value),
            (None, Some(text)) => Found::Text(INVITATION.into(), text.clone()),
            (None, None) => Found::Nowhere,
        }
    }

    fn place(&self, key: &str, index: Option<usize>) -> String {
        match (self.find(key), index) {
            (Found::Text(name, _), _) => name,
            (Found::File(document, Value::Array(_)), Some(index)) => {
                document.place(&[steps(key), vec![Step::Index(index)]].concat(), false)
            }
            (Found::File(document, _), _) => document.place(&steps(key), true),
            (Found::Nowhere, _) => "the default".into(),
        }
    }

    fn record(&mut self, key: &'static str, value: Value) {
        if !self.known.contains(&key) {
            self.known.push(key);
        }
        *key.split('.').fold(&mut self.in_force, |section, step| &mut section[step]) = value;
    }
}

fn parse<T: Setting>(text: &str) -> Result<T, String> {
    if redact(text) != text {
        return Err("a mesh secret belongs in TUNHOP_SECRET or in a file of its own, and an invitation is for `tunhop join`".into());
    }
    if text.contains('\u{fffd}') {
        return Err("this value is not UTF-8; save the file as UTF-8".into());
    }
    if text.trim().starts_with(['“', '‘', '„']) {
        return Err("this value is in typographic quotes; retype them as plain ones".into());
    }
    let shown: String = text.trim().chars().take(80).collect();
    T::parse(text.trim()).map_err(|remedy| format!("`{shown}` will not do; {remedy}"))
}
