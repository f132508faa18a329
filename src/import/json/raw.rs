//! Opens a JSON object or array by one level, and leaves its values as text.

use std::borrow::Cow;
use std::fmt;

use serde::de::{Deserialize, Deserializer, Error as _, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::protocol::stats_json::unquote;

/// A key of an object, and the JSON text of its value.
pub struct JsonMember<'a> {
    pub key: Cow<'a, str>,
    pub value: &'a str,
}

/// The members in their order, repeated keys included. `None` if `json` is not an object.
pub fn object_members(json: &str) -> Option<Vec<JsonMember<'_>>> {
    if !json.starts_with('{') {
        return None;
    }
    let members: MemberList<'_> = serde_json::from_str(json).ok()?;
    Some(members.0)
}

/// The JSON text of each item. `None` if `json` is not an array.
pub fn array_items(json: &str) -> Option<Vec<&str>> {
    if !json.starts_with('[') {
        return None;
    }
    let items: Vec<&RawValue> = serde_json::from_str(json).ok()?;
    Some(items.into_iter().map(RawValue::get).collect())
}

/// Its own visitor, which a map type cannot replace: that would drop repeated keys.
struct MemberList<'a>(Vec<JsonMember<'a>>);

impl<'de> Deserialize<'de> for MemberList<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for MemberList<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = map.next_entry::<&RawValue, &RawValue>()? {
            let key =
                unquote(key.get()).ok_or_else(|| A::Error::custom("a key is not valid Unicode"))?;
            self.0.push(JsonMember {
                key,
                value: value.get(),
            });
        }
        Ok(self)
    }
}
