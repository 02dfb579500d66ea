//! The [`Setting`] trait, and how text, numbers, times and names are written.

use std::time::Duration;

use serde_json::Value;

use crate::node::Exit;
use crate::trust::{Group, MESH_DOMAIN_SUFFIX, Name};

/// A type that a key's value can have.
pub trait Setting: Sized {
    /// Parses one value. The error tells the user what to write instead.
    fn parse(text: &str) -> Result<Self, String>;

    /// Returns the value as `tunhop check` prints it, in a form that reads back the same.
    fn show(&self) -> Value;

    /// Turns one item of a list into the texts to `parse`. By default, commas and white space separate them.
    ///
    /// A type that a file may write as a mapping overrides this, and turns the mapping into its text form.
    fn texts_of(item: &Value) -> Result<Vec<String>, String> {
        let text = item.as_str().ok_or(
            "write each entry as one value, with no space after a colon, in quotes if it has brackets",
        )?;
        Ok(text.split([',', ' ', '\n', '\t']).filter(|part| !part.is_empty()).map(str::to_owned).collect())
    }
}

impl Setting for String {
    fn parse(text: &str) -> Result<Self, String> {
        if text.is_empty() { Err("it is empty".into()) } else { Ok(text.into()) }
    }

    fn show(&self) -> Value {
        self.as_str().into()
    }
}

impl Setting for u64 {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| "write a whole number".into())
    }

    fn show(&self) -> Value {
        (*self).into()
    }
}

impl Setting for f64 {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map_err(|_| "write a number such as 0.5".into())
    }

    fn show(&self) -> Value {
        (*self).into()
    }
}

impl Setting for bool {
    fn parse(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err("write true or false".into()),
        }
    }

    fn show(&self) -> Value {
        (*self).into()
    }
}

impl Setting for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        parse_duration(text).ok_or("write a time such as 500ms, 2s or 1m".into())
    }

    fn show(&self) -> Value {
        format!("{}s", self.as_secs_f64()).into()
    }
}

/// Parses a number with a unit. A bare number is in seconds, as in RFC 3626.
fn parse_duration(text: &str) -> Option<Duration> {
    let unit_start = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (number, unit) = text.split_at(unit_start);
    let seconds_per_unit = match unit {
        "ms" => 0.001,
        "" | "s" => 1.0,
        "m" | "min" => 60.0,
        "h" => 3600.0,
        _ => return None,
    };
    let number: f64 = number.trim().parse().ok()?;
    Duration::try_from_secs_f64(number * seconds_per_unit).ok()
}

impl Setting for Name {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse::<Self>().map_err(|error| error.to_string())
    }

    fn show(&self) -> Value {
        self.as_str().into()
    }
}

impl Setting for Group {
    fn parse(text: &str) -> Result<Self, String> {
        text.parse().map_err(str::to_owned)
    }

    fn show(&self) -> Value {
        self.0.as_str().into()
    }
}

impl Setting for Exit {
    fn parse(text: &str) -> Result<Self, String> {
        match text.to_lowercase().as_str() {
            "none" => Ok(Self::None),
            "auto" => Ok(Self::Auto),
            _ => {
                let name = text.strip_suffix(MESH_DOMAIN_SUFFIX).unwrap_or(text);
                let advice = "write none, auto or a member's name in the mesh, as `tunhop exit` lists it";
                name.parse().map(Self::Named).map_err(|_| advice.into())
            }
        }
    }

    fn show(&self) -> Value {
        match self {
            Self::None => "none".into(),
            Self::Auto => "auto".into(),
            Self::Named(name) => name.show(),
        }
    }
}
