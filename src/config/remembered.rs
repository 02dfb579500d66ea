//! The values that `tunhop set` and other commands have stored in the state folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::{ConfigError, text};

const VERSION: u32 = 1;
const MAX_BYTES: usize = 1 << 20;

/// These keys say where the node's files are, so a value among those files could never take effect.
const PLACES: [&str; 2] = ["state_dir", "socket"];

/// A new value for a key, as a flag would give it. With none, the key is forgotten.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Change {
    pub key: String,
    pub value: Option<String>,
}

/// The text of each key. An empty one stands for an empty list, or for the default of any other key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Remembered(pub(super) BTreeMap<String, String>);

#[derive(Serialize, Deserialize)]
struct File {
    version: u32,
    #[serde(default)]
    settings: Remembered,
}

pub fn path(state_dir: &Path) -> PathBuf {
    state_dir.join("settings.json")
}

/// Whether `key` can be among the remembered values.
pub fn can_hold(key: &str) -> bool {
    !PLACES.contains(&key) && key != "secret_file"
}

impl Remembered {
    pub fn read(state_dir: &Path) -> Result<Self, ConfigError> {
        let path = path(state_dir);
        // A folder that this user cannot enter is reported by whoever needs to write there.
        if !path.exists() {
            return Ok(Self::default());
        }
        let fault = match serde_json::from_str(&text::read(&path, MAX_BYTES)?) {
            Ok(File { version: VERSION, settings }) => return Ok(settings),
            Ok(_) => "was written by a newer tunhop; upgrade this one".into(),
            Err(error) => format!("is damaged ({error}); mend it, or delete it and use `tunhop set` again"),
        };
        Err(ConfigError::new(format_args!("{} {fault}", path.display())))
    }

    /// Returns the content of the file.
    pub fn to_text(&self) -> String {
        let file = File { version: VERSION, settings: self.clone() };
        serde_json::to_string_pretty(&file).expect("the map's keys are strings") + "\n"
    }

    /// Makes the `changes`, and returns those that undo them.
    pub fn apply(&mut self, changes: &[Change]) -> Result<Vec<Change>, ConfigError> {
        let mut undo = Vec::new();
        for Change { key, value } in changes {
            let before = match value {
                Some(_) if !can_hold(key) => return Err(refusal_of(key)),
                Some(value) => self.0.insert(key.clone(), value.clone()),
                None => self.0.remove(key),
            };
            undo.insert(0, Change { key: key.clone(), value: before });
        }
        Ok(undo)
    }
}

fn refusal_of(key: &str) -> ConfigError {
    let remedy = match PLACES.contains(&key) {
        true => "give it to each command, by its flag or its variable",
        false => "`tunhop join FILE` stores the secret itself",
    };
    ConfigError::new(format_args!("`{key}` cannot be remembered; {remedy}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(key: &str, value: Option<&str>) -> Change {
        Change { key: key.into(), value: value.map(str::to_owned) }
    }

    #[test]
    fn changes_can_be_undone_even_if_they_repeat_a_key() {
        let before = Remembered([("name".into(), "a".into()), ("proxy".into(), "1080".into())].into());
        let mut values = before.clone();
        let changes = [
            change("name", Some("b")),
            change("name", Some("c")),
            change("proxy", None),
            change("dns", Some("53")),
        ];
        let undo = values.apply(&changes).unwrap();
        assert_eq!(values.0, [("dns".into(), "53".into()), ("name".into(), "c".into())].into());
        values.apply(&undo).unwrap();
        assert_eq!(values, before);
    }

    #[test]
    fn the_file_keeps_its_format_and_a_later_one_is_refused() {
        let folder = tempfile::tempdir().unwrap();
        let read = |text: &str| {
            std::fs::write(path(folder.path()), text).unwrap();
            Remembered::read(folder.path())
        };
        let values = read(r#"{"version": 1, "settings": {"gateways.exit": "vps"}}"#).unwrap();
        assert_eq!(values.0["gateways.exit"], "vps");
        assert_eq!(read(&values.to_text()).unwrap(), values);
        assert!(read(r#"{"version": 2}"#).unwrap_err().to_string().contains("newer"));
        assert!(read("{").unwrap_err().to_string().contains("damaged"));
    }
}
