//! The payload of an asset's own event topic.

use jiff::tz::TimeZone;

use super::{Body, Event, Message, Reason, Refusal, RunTest, json, payload_text, read_stamp};
use crate::file::{excerpt, suggestion};
use crate::model::Model;

pub(crate) fn decode_event(
    model: &Model,
    payload: &[u8],
    zone: &TimeZone,
) -> Result<Message, Refusal> {
    json::with_root(&payload_text(payload), |root| {
        let object = root.object().unwrap_or_default();
        let time = object.at("time").and_then(json::Json::text);
        let time = time.map(|text| read_stamp(&text, zone)).transpose()?;
        let mut events =
            object.0.iter().filter_map(|(key, value)| Event::named(model, key, &value.text()?));
        match (events.next(), events.next()) {
            (Some(event), None) => Ok(Message { time, body: Body::Event(event?) }),
            _ => Err(Refusal::new(
                Reason::Malformed,
                format!("an event is an object with exactly one of `{}`", Event::KEYS.join("`, `")),
            )),
        }
    })
}

impl Event {
    pub(crate) const KEYS: [&str; 6] = ["action", "done", "state", "age", "repairs", "running"];

    /// The event that one of `KEYS` and its value stand for; `None` for any other key.
    pub(crate) fn named(model: &Model, key: &str, text: &str) -> Option<Result<Self, Refusal>> {
        let find = |names: Vec<&str>| {
            names.iter().position(|name| *name == text).ok_or_else(|| {
                let given = excerpt(text);
                let detail = format!("unknown {key} `{given}`; {}", suggestion(&given, &names));
                Refusal::new(Reason::UnknownName, detail)
            })
        };
        let malformed = |detail: String| Refusal::new(Reason::Malformed, detail);
        Some(match key {
            "action" => find(model.actions().collect()).map(Self::Action),
            "done" => find(model.actions().collect()).map(Self::Done),
            "state" => find(model.states().collect()).map(Self::State),
            "age" => Self::age(model, text).map_err(malformed),
            "repairs" => Self::repairs(model, text).map_err(malformed),
            "running" => (RunTest::Words.judge(text).map(Self::Running))
                .ok_or_else(|| malformed("`running` must be true or false".to_owned())),
            _ => return None,
        })
    }

    /// Its key and value, as the event topic would carry them.
    pub(crate) fn spelled(self, model: &Model) -> (&'static str, serde_json::Value) {
        match self {
            Self::Action(action) => ("action", model.actions[action].name.as_str().into()),
            Self::Done(action) => ("done", model.actions[action].name.as_str().into()),
            Self::State(state) => ("state", model.state_name(state).into()),
            Self::Age(age) => ("age", age.into()),
            Self::Repairs(count) => ("repairs", count.into()),
            Self::Running(running) => ("running", running.into()),
        }
    }
}
