//! JSON payloads: a reading on a fleet's topic, or an event on an asset's event topic.

use std::borrow::Cow;
use std::fmt;

use jiff::tz::TimeZone;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::{Body, Event, Message, Reading, Reason, Refusal};
use crate::file::{excerpt, suggestion};
use crate::model::Model;
use crate::time::Stamp;

pub(crate) const MOST_PAYLOAD_BYTES: usize = 1 << 20;

pub(crate) fn decode_reading(
    model: &Model,
    payload: &[u8],
    zone: &TimeZone,
) -> Result<Message, Refusal> {
    let mut reading = Reading::empty(model);
    let time = each_field(payload, zone, |key, value| {
        if let Some(channel) = model.channel_named(key) {
            reading.set(model, channel, value.as_deref().unwrap_or_default());
        }
    })?;
    Ok(Message { time, body: Body::Reading(reading) })
}

pub(crate) fn decode_event(
    model: &Model,
    payload: &[u8],
    zone: &TimeZone,
) -> Result<Message, Refusal> {
    let mut events = Vec::new();
    let time = each_field(payload, zone, |key, value| {
        let Some(text) = value else { return };
        let find = |names: Vec<&str>| {
            let unknown = || {
                format!(
                    "unknown {key} `{}`; {}",
                    excerpt(&text),
                    suggestion(&excerpt(&text), &names)
                )
            };
            names
                .iter()
                .position(|name| *name == text)
                .ok_or_else(|| Refusal::new(Reason::UnknownName, unknown()))
        };
        events.push(match key {
            "action" => find(model.actions().collect()).map(Event::Action),
            "done" => find(model.actions().collect()).map(Event::Done),
            "state" => find(model.states().collect()).map(Event::State),
            "age" => {
                Event::age(model, &text).map_err(|detail| Refusal::new(Reason::Malformed, detail))
            }
            "repairs" => Event::repairs(model, &text)
                .map_err(|detail| Refusal::new(Reason::Malformed, detail)),
            _ => return,
        });
    })?;
    match events.pop() {
        Some(event) if events.is_empty() => Ok(Message { time, body: Body::Event(event?) }),
        _ => Err(Refusal::new(
            Reason::Malformed,
            "an event needs exactly one of `action`, `done`, `state`, `age` and `repairs`",
        )),
    }
}

/// Calls `field` with each key but `time` and the text of its value (`None` for null). Returns the time.
fn each_field(
    payload: &[u8],
    zone: &TimeZone,
    mut field: impl FnMut(&str, Option<Cow<'_, str>>),
) -> Result<Option<Stamp>, Refusal> {
    // A unit such as "°C" in a legacy code page must not cost the reading beside it.
    let text = String::from_utf8_lossy(payload);
    // Firmware in C often sends the string's terminator.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\0');
    let repaired;
    let fields = match serde_json::from_str::<Fields<'_>>(text) {
        Ok(fields) => fields,
        Err(error) => {
            repaired = without_bare_nan(text);
            serde_json::from_str(&repaired).map_err(|_| {
                Refusal::new(
                    Reason::Malformed,
                    format!("not a JSON object: {}", excerpt(&error.to_string())),
                )
            })?
        }
    };
    let mut time = None;
    for (Text(key), raw) in fields.0 {
        let value = match raw.get() {
            "null" => None,
            quoted if quoted.starts_with('"') => {
                Some(serde_json::from_str(quoted).map_or(quoted.into(), |Text(text)| text))
            }
            other => Some(Cow::Borrowed(other)),
        };
        match (&*key, value) {
            ("time", None) => time = None,
            ("time", Some(text)) => {
                let unreadable =
                    || format!("`{}` is neither RFC 3339 nor Unix time", excerpt(&text));
                time = Some(
                    Stamp::parse(&text, zone)
                        .ok_or_else(|| Refusal::new(Reason::BadTime, unreadable()))?,
                );
            }
            (key, value) => field(key, value),
        }
    }
    Ok(time)
}

/// Python and C print NaN and infinity as bare words, which JSON forbids. Quoted, they cost only their own value.
fn without_bare_nan(text: &str) -> String {
    let (mut repaired, mut rest) = (String::with_capacity(text.len()), text);
    while let Some(first) = rest.chars().next() {
        let length = if first == '"' {
            let mut escaped = false;
            let closes = |c: char| {
                let was_escaped = escaped;
                escaped = !was_escaped && c == '\\';
                !was_escaped && c == '"'
            };
            rest[1..].find(closes).map_or(rest.len(), |end| end + 2)
        } else {
            rest.find(|c: char| !c.is_ascii_alphabetic() && c != '-')
                .unwrap_or(rest.len())
                .max(first.len_utf8())
        };
        let (token, after) = rest.split_at(length);
        repaired +=
            if token.parse::<f64>().is_ok_and(|x| !x.is_finite()) { "\"nan\"" } else { token };
        rest = after;
    }
    repaired
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

/// An object's entries, with the values left as text so that a 19-digit stamp stays exact.
struct Fields<'a>(smallvec::SmallVec<[(Text<'a>, &'a RawValue); 8]>);

impl<'de> Deserialize<'de> for Fields<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(smallvec::SmallVec::new()))
    }
}

impl<'de> Visitor<'de> for Fields<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::{MOTOR, model, seeded};

    fn reading(payload: &[u8]) -> Result<(Vec<Option<f64>>, usize), Reason> {
        match decode_reading(&model(MOTOR), payload, &TimeZone::UTC)
            .map_err(|refusal| refusal.reason)?
            .body
        {
            Body::Reading(reading) => Ok((reading.values[..2].to_vec(), reading.unusable.len())),
            Body::Event(_) => unreachable!(),
        }
    }

    fn event(payload: &str) -> Result<Body, Refusal> {
        decode_event(&model(MOTOR), payload.as_bytes(), &TimeZone::UTC).map(|message| message.body)
    }

    #[test]
    fn a_bad_value_costs_only_itself() {
        for bad in
            ["null", "NaN", "-nan", "Infinity", "1e999", "\"warm\"", "true", "[1]", "{}", "9000"]
        {
            let payload = format!(r#"{{"note": "a \" nan", "heat": {bad}, "shake": 2.5}}"#);
            assert_eq!(reading(payload.as_bytes()), Ok((vec![None, Some(2.5)], 1)), "{bad}");
        }
    }

    #[test]
    fn what_devices_add_changes_nothing() {
        for payload in [
            &b"\xEF\xBB\xBF{\"heat\": 61}\r\n"[..],
            b"{\"heat\": \" 61.0\"}\0",
            b"{\"unit\": \"\xB0C\", \"h\\u0065at\": 61, \"other\": {\"heat\": 1}}",
        ] {
            assert_eq!(reading(payload), Ok((vec![Some(61.0), None], 0)));
        }
    }

    #[test]
    fn a_bad_message_is_refused_with_its_reason() {
        for payload in ["", "61", "[61]", "{\"heat\": 61", "heat=61", &"[".repeat(100_000)] {
            assert_eq!(reading(payload.as_bytes()), Err(Reason::Malformed));
        }
        assert_eq!(reading(br#"{"time": "yesterday", "heat": 61}"#), Err(Reason::BadTime));
    }

    #[test]
    fn an_event_names_exactly_one_thing() {
        assert_eq!(
            event(r#"{"action": "replace", "state": null, "by": "crew 2"}"#),
            Ok(Body::Event(Event::Action(1)))
        );
        assert_eq!(event(r#"{"age": "2h"}"#), Ok(Body::Event(Event::Age(120.0))));
        assert!(
            event(r#"{"action": "replcae"}"#)
                .unwrap_err()
                .detail
                .contains("did you mean `replace`")
        );
        for bad in ["{}", r#"{"action": "replace", "state": "failed"}"#, r#"{"age": -1}"#] {
            assert_eq!(event(bad).unwrap_err().reason, Reason::Malformed);
        }
    }

    proptest! {
        #![proptest_config(seeded(500))]

        #[test]
        fn whatever_is_decoded_is_admitted(payload in r#"\{("(heat|time|é)":(nan|-?[0-9]{1,22}(e[0-9]{1,3})?|"\PC{0,4}"?),?){0,3}\}?"#) {
            if let Ok((values, _)) = reading(payload.as_bytes()) {
                prop_assert!(values[0].is_none_or(|heat| (-50.0..=500.0).contains(&heat)));
            }
        }
    }
}
