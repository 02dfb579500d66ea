//! Reads keys as typed values, and blames the right flag, variable or line for a fault.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::ConfigError;
use super::known_keys::KnownKeys;
use super::lookup::{Found, Lookup};
use super::remembered::Remembered;
use super::sources::{Flag, Sources};
use super::values::Setting;
use crate::trust::redact;

/// How many characters of a bad value its message quotes.
const MAX_QUOTED: usize = 80;

/// Where the value of a key comes from.
pub struct Origin {
    pub key: &'static str,
    /// The source as a message names it, such as `--peer` or `node.yaml:3`.
    pub place: String,
    /// The value's text if a flag or a variable gave it, so that it lasts for only one run.
    pub transient: Option<String>,
}

/// The reader of one configuration. A key is written with its section, as in `tun.name`.
///
/// Asking for a key also declares it, and records its value for `tunhop check`, which prints the keys in the
/// order in which they were asked for.
pub struct Keys<'a> {
    lookup: Lookup<'a>,
    known: KnownKeys,
    /// The value of every key that was asked for, nested as in a file.
    in_force: Value,
    /// The keys whose values something else has decided, each with the name of that.
    overruled: BTreeMap<&'static str, &'static str>,
}

impl<'a> Keys<'a> {
    /// `reference` tells a user who gave an unknown key where to look the keys up.
    pub fn new(sources: &'a Sources, reference: &'static str) -> Result<Self, ConfigError> {
        Ok(Self {
            lookup: Lookup::new(sources)?,
            known: KnownKeys::new(reference),
            in_force: Value::Null,
            overruled: BTreeMap::new(),
        })
    }

    /// Adds the values that `tunhop set` has stored.
    pub fn recall(&mut self, remembered: Remembered) {
        self.lookup.recall(remembered);
    }

    /// Adds an invitation's keys and values, which apply where the user gave none.
    pub fn inherit(&mut self, values: impl IntoIterator<Item = (String, String)>) {
        self.lookup.inherit(values);
    }

    /// Reads a key that has no default.
    pub fn optional<T: Setting>(&mut self, key: &'static str) -> Result<Option<T>, ConfigError> {
        let found = self.lookup.find(key);
        let is_reset = matches!(found, Found::Remembered { text: "" });
        let value = match found.into_value().filter(|_| !is_reset) {
            None => None,
            Some(Value::String(text)) => Some(parse::<T>(&text).map_err(|what| self.fault(key, what))?),
            Some(_) => {
                let what = "takes one value, not a list or a section; in quotes if it has brackets";
                return Err(self.fault(key, what));
            }
        };
        self.record(key, value.as_ref().map_or(Value::Null, T::show));
        Ok(value)
    }

    /// Reads a key that has a default.
    pub fn get<T: Setting>(&mut self, key: &'static str, default: T) -> Result<T, ConfigError> {
        let value = self.optional(key)?.unwrap_or(default);
        self.record(key, value.show());
        Ok(value)
    }

    /// Reads a key whose value must pass `is_valid`. `rule` completes the message "must be …".
    pub fn checked<T: Setting>(
        &mut self,
        key: &'static str,
        default: T,
        is_valid: impl Fn(&T) -> bool,
        rule: &str,
    ) -> Result<T, ConfigError> {
        let value = self.get(key, default)?;
        if is_valid(&value) { Ok(value) } else { Err(self.fault(key, format_args!("must be {rule}"))) }
    }

    /// Reads a key whose value must lie in `range`.
    pub fn within<T: Setting + PartialOrd>(
        &mut self,
        key: &'static str,
        default: T,
        range: RangeInclusive<T>,
    ) -> Result<T, ConfigError> {
        let rule = format!("from {} to {}", range.start().show(), range.end().show()).replace('"', "");
        self.checked(key, default, |value| range.contains(value), &rule)
    }

    /// Reads a key whose value is the name of one of `options`. The first option is the default.
    pub fn choice<T: Clone>(&mut self, key: &'static str, options: &[(&str, T)]) -> Result<T, ConfigError> {
        let names: Vec<&str> = options.iter().map(|&(name, _)| name).collect();
        let chosen = self.get(key, names[0].to_owned())?;
        let Some((name, value)) = options.iter().find(|(name, _)| name.eq_ignore_ascii_case(&chosen)) else {
            return Err(
                self.fault(key, format_args!("`{chosen}` is not available; write {}", names.join(" or ")))
            );
        };
        self.record(key, (*name).into());
        Ok(value.clone())
    }

    /// Reads a list of up to `limit` values, which is empty by default. A repeated value counts once.
    ///
    /// The user may give a list, a single value, or values with commas or spaces between them.
    pub fn list<T: Setting>(&mut self, key: &'static str, limit: usize) -> Result<Vec<T>, ConfigError> {
        self.list_or(key, limit, Vec::new())
    }

    /// Reads a list as `list` does, with another default.
    pub fn list_or<T: Setting>(
        &mut self,
        key: &'static str,
        limit: usize,
        default: Vec<T>,
    ) -> Result<Vec<T>, ConfigError> {
        let values = match self.lookup.find(key).into_value() {
            None => default,
            Some(Value::Array(items)) => self.parse_items(key, &items)?,
            Some(item) => self.parse_items(key, &[item])?,
        };
        if values.len() > limit {
            return Err(self.fault(key, format_args!("has {} entries; the limit is {limit}", values.len())));
        }
        self.record(key, values.iter().map(T::show).collect());
        Ok(values)
    }

    /// Reads a list for which "empty" and "not given" differ. A key with nothing after it is an empty list.
    ///
    /// The key must be the only one in its section, since the whole section is recorded as absent with it.
    pub fn optional_list<T: Setting>(
        &mut self,
        key: &'static str,
        limit: usize,
    ) -> Result<Option<Vec<T>>, ConfigError> {
        let values = self.list(key, limit)?;
        if self.is_given(key) || self.is_in_file(key) {
            return Ok(Some(values));
        }
        let section = key.split_once('.').map_or(key, |(section, _)| section);
        self.in_force[section] = Value::Null;
        Ok(None)
    }

    fn parse_items<T: Setting>(&self, key: &str, items: &[Value]) -> Result<Vec<T>, ConfigError> {
        let mut values = Vec::new();
        let mut seen = BTreeSet::new();
        for (index, item) in items.iter().enumerate().filter(|(_, item)| !item.is_null()) {
            let fault = |what: String| {
                let place = self.lookup.find(key).place_of_item(key, index);
                ConfigError::new(format_args!("{place}: {key}: {what}"))
            };
            for text in T::texts_of(item).map_err(fault)? {
                let value = parse::<T>(&text).map_err(fault)?;
                if seen.insert(value.show().to_string()) {
                    values.push(value);
                }
            }
        }
        Ok(values)
    }

    /// Reads a path and makes it absolute.
    ///
    /// A relative path starts at the file's folder if the file gave it, and otherwise at the working
    /// directory.
    pub fn path(
        &mut self,
        key: &'static str,
        default: Option<PathBuf>,
    ) -> Result<Option<PathBuf>, ConfigError> {
        let given = self.optional::<String>(key)?.map(|text| self.expand_path(key, &text));
        let path =
            given.or(default).map(std::path::absolute).transpose().map_err(|error| self.fault(key, error))?;
        self.record(key, path.as_ref().map_or(Value::Null, |path| path.to_string_lossy().into()));
        Ok(path)
    }

    fn expand_path(&self, key: &str, text: &str) -> PathBuf {
        if let Some(below_home) = text.strip_prefix("~/")
            && let Some(home) = self.sources().variable("HOME")
        {
            return Path::new(home).join(below_home);
        }
        match self.lookup.find(key) {
            Found::File { document, .. } => document.path().with_file_name(text),
            _ => text.into(),
        }
    }

    /// Records `value` for a key, on the word of `place`. Returns whether the user had asked for another
    /// value.
    pub fn overrule(&mut self, key: &'static str, value: Value, place: &'static str) -> bool {
        let differs = *value_at(&self.in_force, key) != value;
        self.record(key, value);
        self.overruled.insert(key, place);
        differs && self.is_given(key)
    }

    pub fn sources(&self) -> &'a Sources {
        self.lookup.sources()
    }

    /// Whether the file has `key`, even with nothing after it.
    pub fn is_in_file(&self, key: &str) -> bool {
        self.lookup.is_in_file(key)
    }

    /// Whether there is a file, and it has no key.
    pub fn is_file_empty(&self) -> bool {
        self.lookup.document().is_some_and(|document| document.root().is_null())
    }

    /// Whether the value of `key` comes from the invitation, and so not from the user.
    pub fn is_inherited(&self, key: &str) -> bool {
        matches!(self.lookup.find(key), Found::Invitation { .. })
    }

    fn is_given(&self, key: &str) -> bool {
        !matches!(self.lookup.find(key), Found::Nowhere)
    }

    /// Returns an error about `key` that names the place where it was set.
    pub fn fault(&self, key: &str, what: impl Display) -> ConfigError {
        let place = self.lookup.find(key).place(key);
        ConfigError::new(format_args!("{place}: {key}: {what}"))
    }

    /// Fails if the user set a key that nobody asked for. Call it once every key has been read.
    pub fn refuse_unknown(&self) -> Result<(), ConfigError> {
        self.known.check_flags(&self.sources().flags)?;
        match self.lookup.document() {
            Some(document) => self.known.check_file(document),
            None => Ok(()),
        }
    }

    /// Returns a warning for each variable that is nearly one of ours. Call it once every key has been read.
    pub fn misspelt_variables(&self) -> Vec<String> {
        self.known.misspelt_variables(self.sources())
    }

    /// Fails unless `key` has been read. `place` names whoever has asked for it.
    pub fn refuse_if_unknown(&self, key: &str, place: &str) -> Result<(), ConfigError> {
        self.known.check_flags(&[Flag { name: place.into(), key: key.into(), value: String::new() }])
    }

    /// Returns a warning for each remembered value that is not used, or that hides another in the file.
    pub fn doubts_about_remembered(&self) -> Vec<String> {
        let doubt = |(key, text): (&String, &String)| {
            let remedy = format!("`tunhop set --unset {key}` forgets it");
            if self.refuse_if_unknown(key, "").is_err() {
                return Some(format!("the remembered `{key}` is no key of this version; {remedy}"));
            }
            let Found::File { document, value } = self.lookup.find_in_file(key)? else { return None };
            let hides = value != text && matches!(self.lookup.find(key), Found::Remembered { .. });
            hides.then(|| {
                format!("the remembered `{key}` hides the one in {}; {remedy}", document.path().display())
            })
        };
        self.lookup.remembered().0.iter().filter_map(doubt).collect()
    }

    /// Returns where the value of each key that was read comes from. For a long file that takes a while.
    pub fn origins(&self) -> Vec<Origin> {
        let origin = |key| {
            let found = self.lookup.find(key);
            let transient = match &found {
                Found::Flag { text, .. } => Some(text.clone()),
                Found::Variable { text, .. } => Some((*text).into()),
                _ => None,
            };
            match self.overruled.get(key) {
                Some(&place) => Origin { key, place: place.into(), transient: None },
                None => Origin { key, place: found.place(key), transient },
            }
        };
        self.known.all().map(origin).collect()
    }

    /// Returns the value of every key that was read, nested as in a file.
    pub fn into_values_in_force(self) -> Value {
        self.in_force
    }

    fn record(&mut self, key: &'static str, value: Value) {
        self.known.insert(key);
        let slot = key.split('.').fold(&mut self.in_force, |section, step| &mut section[step]);
        *slot = value;
    }
}

/// Returns the value of `key` among values that are nested as in a file.
pub fn value_at<'a>(values: &'a Value, key: &str) -> &'a Value {
    key.split('.').fold(values, |section, step| &section[step])
}

/// Parses one value, after the checks that apply to every type. The error says what to write instead.
fn parse<T: Setting>(text: &str) -> Result<T, String> {
    if redact(text) != text {
        return Err("a mesh secret belongs in TUNHOP_SECRET or in a file of its own, \
                    and an invitation is for `tunhop join`"
            .into());
    }
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err("this value is not UTF-8; save the file as UTF-8".into());
    }
    let text = text.trim();
    if text.starts_with(['“', '‘', '„']) {
        return Err("this value is in typographic quotes; retype them as plain ones".into());
    }
    T::parse(text).map_err(|remedy| {
        // What comes before an `@` may be a password.
        let shown = text.rsplit_once('@').map_or(text.to_owned(), |(_, rest)| format!("…@{rest}"));
        let quoted: String = shown.chars().take(MAX_QUOTED).collect();
        format!("`{quoted}` will not do; {remedy}")
    })
}
