//! Catches keys and variables that do not exist, and suggests what the user meant.

use serde_json::Value;
use strsim::damerau_levenshtein as edit_distance;

use super::sources::{Flag, Sources, VARIABLE_ALIASES, variable_of};
use super::yaml::{Document, Step};
use super::{ConfigError, joined};

/// A key of this length or more gets no suggestion, since edit distances take quadratic time.
const TOO_LONG_TO_COMPARE: usize = 100;
/// A suggestion may differ from the key by one edit for each this many characters.
const CHARACTERS_PER_EDIT: usize = 3;
const MAX_EDITS: usize = 2;

/// The keys that were asked for, which in the end are all the keys that exist.
pub struct KnownKeys {
    keys: Vec<&'static str>,
    /// Where a user can look the keys up.
    reference: &'static str,
}

impl KnownKeys {
    pub fn new(reference: &'static str) -> Self {
        Self { keys: Vec::new(), reference }
    }

    pub fn insert(&mut self, key: &'static str) {
        if !self.contains(key) {
            self.keys.push(key);
        }
    }

    pub fn all(&self) -> impl Iterator<Item = &'static str> {
        self.keys.iter().copied()
    }

    fn contains(&self, key: &str) -> bool {
        self.keys.contains(&key)
    }

    /// Fails on the first flag that sets an unknown key.
    pub fn check_flags(&self, flags: &[Flag]) -> Result<(), ConfigError> {
        match flags.iter().find(|flag| !self.contains(&flag.key)) {
            Some(Flag { name, key, .. }) => {
                let remedy = match self.meant_by_flag(key) {
                    Some(meant) => format!("did you mean `{meant}`?"),
                    None => self.remedy_for(key).trim_start_matches("remove it; ").into(),
                };
                Err(ConfigError::new(format_args!("{name}: unknown key `{key}`; {remedy}")))
            }
            None => Ok(()),
        }
    }

    /// Returns the key to suggest on a command line, where a key is written whole.
    fn meant_by_flag(&self, key: &str) -> Option<&'static str> {
        let key = match key.trim_start_matches('-').replace('-', "_").as_str() {
            // These are other products' names.
            "hostname" => "name".into(),
            "exit_node" => "gateways.exit".into(),
            "advertise_routes" => "announce.prefixes".into(),
            key => key.to_owned(),
        };
        let in_section = |section: &str| {
            self.all().find(|known| known.split_once('.').is_some_and(|(its, _)| its == section))
        };
        let nearest = in_section(&key)
            .or_else(|| self.all().find(|&known| known == key))
            .or_else(|| self.nearest_to(&key))?;
        in_section(nearest).or(Some(nearest))
    }

    /// Fails on the first unknown key in the file, or on a section that is given a value.
    pub fn check_file(&self, document: &Document) -> Result<(), ConfigError> {
        for (name, value) in document.root().as_object().into_iter().flatten() {
            let place = || document.place_of_key(&[Step::Key(name)]);
            let Some(example) = self.first_key_in_section(name) else {
                // A file nests its keys, so a name with a dot in it is no key there.
                if !self.contains(name) || name.contains('.') {
                    return Err(self.unknown_key(&place(), name));
                }
                continue;
            };
            match value {
                Value::Null => {}
                Value::Object(section) => self.check_section(document, name, section.keys())?,
                _ => {
                    return Err(ConfigError::new(format_args!(
                        "{}: `{name}` is a section; indent its keys below it, as in `  {example}: …`",
                        place()
                    )));
                }
            }
        }
        Ok(())
    }

    fn check_section<'a>(
        &self,
        document: &Document,
        section: &str,
        names: impl Iterator<Item = &'a String>,
    ) -> Result<(), ConfigError> {
        for name in names {
            let key = format!("{section}.{name}");
            if !self.contains(&key) {
                let place = document.place_of_key(&[Step::Key(section), Step::Key(name)]);
                return Err(self.unknown_key(&place, &key));
            }
        }
        Ok(())
    }

    /// Returns the first key of `section` without the section's name, or `None` if there is no such section.
    fn first_key_in_section(&self, section: &str) -> Option<&'static str> {
        self.keys.iter().find_map(|key| key.strip_prefix(section)?.strip_prefix('.'))
    }

    /// Returns a warning for each variable that is one typing error away from one of ours.
    ///
    /// Other unknown variables are left alone, because tools set all sorts.
    pub fn misspelt_variables(&self, sources: &Sources) -> Vec<String> {
        let mut ours: Vec<String> = self.keys.iter().map(|key| variable_of(key)).collect();
        ours.extend(VARIABLE_ALIASES.map(|(_, alias)| alias.into()));
        ours.push(joined::VARIABLE.into());

        let mut warnings = Vec::new();
        for name in sources.variables.keys().filter(|name| !ours.contains(name)) {
            if let Some(meant) = ours.iter().find(|known| edit_distance(known, name) == 1) {
                warnings.push(format!("{} is ignored; did you mean {meant}?", name.escape_debug()));
            }
        }
        warnings
    }

    fn unknown_key(&self, place: &str, key: &str) -> ConfigError {
        ConfigError::new(format_args!("{place}: unknown key `{key}`; {}", self.remedy_for(key)))
    }

    fn remedy_for(&self, key: &str) -> String {
        if key == "secret" {
            return "keep the secret in a file of its own and name that in `secret_file`, or set TUNHOP_SECRET"
                .into();
        }
        if last_part(key) == "mtu" {
            return "remove it; the MTU is fixed, and narrower paths are dealt with".into();
        }
        let Some(meant) = self.nearest_to(key) else {
            return format!("remove it; {} lists every key", self.reference);
        };
        match meant.split_once('.') {
            Some((section, name)) => format!("did you mean `{name}`, indented under `{section}:`?"),
            None if key.contains('.') => format!("did you mean `{meant}`, not indented?"),
            None => format!("did you mean `{meant}`?"),
        }
    }

    /// Returns the key or section that is most like `key`, if one is close enough to suggest.
    fn nearest_to(&self, key: &str) -> Option<&'static str> {
        if key.len() >= TOO_LONG_TO_COMPARE {
            return None;
        }
        // A switch such as `multicast` is often taken for a section with the key `enabled`.
        let switch = key.strip_suffix(".enabled").and_then(|name| self.all().find(|&known| known == name));
        if switch.is_some() {
            return switch;
        }
        let distance = |known: &str| {
            // The wrong section counts as a single edit.
            let in_another_section = edit_distance(&last_part(known), &last_part(key)) + 1;
            edit_distance(known, key).min(in_another_section)
        };
        let sections = self.keys.iter().filter_map(|known| known.split_once('.')).map(|(section, _)| section);
        let nearest = self.keys.iter().copied().chain(sections).min_by_key(|known| distance(known));
        let allowed_edits = (key.len() / CHARACTERS_PER_EDIT).clamp(1, MAX_EDITS);
        nearest.filter(|known| distance(known) <= allowed_edits)
    }
}

/// Returns `key` without its section, in lower case.
fn last_part(key: &str) -> String {
    key.rsplit('.').next().unwrap_or_default().to_lowercase()
}
