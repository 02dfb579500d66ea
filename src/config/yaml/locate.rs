//! Finds the line of a key or a value in YAML text, or a scalar as it was written.
//!
//! serde_yaml keeps no positions in the values that it parses, and tells one only in an error. So this
//! deserializes the text again, walks down to the wanted place, and fails there on purpose.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, IgnoredAny, MapAccess, SeqAccess, Visitor};

/// One step from a value to a value inside it.
#[derive(Clone, Copy)]
pub enum Step<'a> {
    /// The value of this key in a mapping.
    Key(&'a str),
    /// The item at this position in a list.
    Index(usize),
}

/// Returns the line of the key that `steps` end at.
pub fn line_of_key(yaml: &str, steps: &[Step]) -> Option<usize> {
    line_of_failure(Walk { steps, goal: Goal::FailAtKey }, yaml)
}

/// Returns the line of the value that `steps` lead to.
pub fn line_of_value(yaml: &str, steps: &[Step]) -> Option<usize> {
    line_of_failure(Walk { steps, goal: Goal::FailAtValue }, yaml)
}

/// Returns the scalar that `steps` lead to, as it was written.
pub fn text_at(yaml: &str, steps: &[Step]) -> Option<String> {
    let walk = Walk { steps, goal: Goal::ReadText };
    walk.deserialize(serde_yaml::Deserializer::from_str(yaml)).ok()?
}

fn line_of_failure(walk: Walk, yaml: &str) -> Option<usize> {
    let error = walk.deserialize(serde_yaml::Deserializer::from_str(yaml)).err()?;
    Some(error.location()?.line())
}

/// Returns the deliberate error, to which serde_yaml adds the current position.
fn stop_here<E: Error>() -> E {
    E::custom("arrived")
}

/// What a walk does when it has taken its last step.
#[derive(Clone, Copy, PartialEq)]
enum Goal {
    ReadText,
    FailAtKey,
    FailAtValue,
}

/// A visitor that follows `steps`. It yields text only for [`Goal::ReadText`].
struct Walk<'a> {
    /// The steps that are still to be taken.
    steps: &'a [Step<'a>],
    goal: Goal,
}

impl<'de> DeserializeSeed<'de> for Walk<'_> {
    type Value = Option<String>;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<Self::Value, D::Error> {
        if self.steps.is_empty() && self.goal == Goal::ReadText {
            input.deserialize_str(self)
        } else {
            input.deserialize_any(self)
        }
    }
}

/// Numbers, booleans and null need no method here, because the default ones fail at the right place.
impl<'de> Visitor<'de> for Walk<'_> {
    type Value = Option<String>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("more steps")
    }

    fn visit_str<E: Error>(self, text: &str) -> Result<Self::Value, E> {
        if self.goal == Goal::ReadText { Ok(Some(text.into())) } else { Err(stop_here()) }
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let [Step::Index(index), steps @ ..] = self.steps else { return Err(stop_here()) };
        for _ in 0..*index {
            items.next_element::<IgnoredAny>()?;
        }
        Ok(items.next_element_seed(Walk { steps, ..self })?.flatten())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
        let [Step::Key(wanted), steps @ ..] = self.steps else { return Err(stop_here()) };
        let matcher = KeyMatcher { wanted, fails_on_match: steps.is_empty() && self.goal == Goal::FailAtKey };
        let mut found = None;
        while let Some(is_wanted) = entries.next_key_seed(matcher)? {
            if is_wanted {
                found = entries.next_value_seed(Walk { steps, ..self })?;
            } else {
                entries.next_value::<IgnoredAny>()?;
            }
        }
        Ok(found)
    }
}

/// A visitor that tells whether a mapping's key is the wanted one.
#[derive(Clone, Copy)]
struct KeyMatcher<'a> {
    wanted: &'a str,
    /// Whether the wanted key is the place whose line is sought.
    fails_on_match: bool,
}

impl<'de> DeserializeSeed<'de> for KeyMatcher<'_> {
    type Value = bool;

    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<bool, D::Error> {
        input.deserialize_str(self)
    }
}

impl Visitor<'_> for KeyMatcher<'_> {
    type Value = bool;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a key")
    }

    fn visit_str<E: Error>(self, key: &str) -> Result<bool, E> {
        let is_wanted = key == self.wanted;
        if is_wanted && self.fails_on_match { Err(stop_here()) } else { Ok(is_wanted) }
    }
}
