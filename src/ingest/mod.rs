//! From bytes to readings and events: MQTT topics and payloads, history files and waveforms.

mod event;
mod formats;
mod gather;
mod history;
mod json;
mod mapping;
mod names;
mod samples;
mod sparkplug;
#[cfg(test)]
mod tests;
mod topic;
mod waveform;

use std::borrow::Cow;

use jiff::tz::TimeZone;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

pub(crate) use event::decode_event;
pub(crate) use gather::{Content, Decoded, Item};
pub(crate) use history::{DateOrder, History, HistoryOptions, Log, LogRow, Row};
pub(crate) use mapping::{Format, Mapping, PRESETS, Paths, Preset, RunTest, Target};
pub(crate) use names::NamePattern;
pub(crate) use sparkplug::{Heard, Host, check_sparkplug_filter};
#[cfg(test)]
pub(crate) use tests::decode_plain;
pub(crate) use topic::{TopicPattern, check_level};
pub(crate) use waveform::{Extent, FEATURES, Feature, FeatureKind, Survey, WIDEST_SPACING_M};

use crate::file::excerpt;
use crate::model::Model;
use crate::time::Stamp;

pub(crate) const MOST_PAYLOAD_BYTES: usize = 1 << 20;
/// Levels of JSON, or of Sparkplug templates.
const MOST_DEPTH: usize = 32;
/// Records, lines or metrics in one payload.
const MOST_RECORDS: usize = 10_000;
/// A field with a longer name is ignored.
const MOST_NAME_BYTES: usize = 512;

/// A value or `None` for each of a model's channels.
pub(crate) type Values = SmallVec<[Option<f64>; 4]>;

/// Something said about one asset.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Message {
    /// Its own stamp, if it has one.
    pub(crate) time: Option<Stamp>,
    pub(crate) body: Body,
}

#[derive(Debug, Clone, PartialEq)]
pub(crate) enum Body {
    Reading(Reading),
    Event(Event),
}

/// Every value here is one that the model admits.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Reading {
    pub(crate) values: Values,
    /// The channels that were given but unusable: null, not a number, out of range or impossible.
    pub(crate) unusable: SmallVec<[usize; 2]>,
}

impl Reading {
    pub(crate) fn empty(model: &Model) -> Self {
        Self { values: Values::from_elem(None, model.channels.len()), unusable: SmallVec::new() }
    }

    /// Takes a channel's value from its text: a label, or a number.
    fn set(&mut self, model: &Model, channel: usize, text: &str) {
        self.values[channel] = usable_value(model, channel, text, |number| number).ok();
        if self.values[channel].is_none() {
            self.unusable.push(channel);
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.values.iter().all(Option::is_none)
    }
}

/// A channel's value from its text, or what is wrong with it. `convert` brings a number to the model's unit.
fn usable_value(
    model: &Model,
    channel: usize,
    text: &str,
    convert: impl FnOnce(f64) -> f64,
) -> Result<f64, &'static str> {
    let text = text.trim();
    let value = match model.sensor_of(channel).law.labels() {
        Some(labels) => label_position(labels, text).ok_or("is none of its labels")? as f64,
        None => {
            text.parse().map(convert).ok().filter(|x| x.is_finite()).ok_or("is not a number")?
        }
    };
    admitted(model, channel, value)
}

fn admitted(model: &Model, channel: usize, value: f64) -> Result<f64, &'static str> {
    if model.admits(channel, value) {
        Ok(value)
    } else {
        Err("is outside `valid`, or impossible in every state")
    }
}

/// Devices send the label "2" as `2` or `2.0`, and people type "Major" for "major".
fn label_position(labels: &[String], text: &str) -> Option<usize> {
    let same_number = || {
        text.parse::<f64>()
            .ok()
            .and_then(|x| labels.iter().position(|label| label.parse() == Ok(x)))
    };
    position_ignoring_case(labels.iter().map(String::as_str), text).or_else(same_number)
}

/// The name that equals `text`, or else the only one that does when letter case is ignored.
pub(crate) fn position_ignoring_case<'a>(
    names: impl Iterator<Item = &'a str> + Clone,
    text: &str,
) -> Option<usize> {
    names.clone().position(|name| name == text).or_else(|| {
        let text = text.to_lowercase();
        let mut alike = names.enumerate().filter(|(_, name)| name.to_lowercase() == text);
        alike.next().filter(|_| alike.next().is_none()).map(|(position, _)| position)
    })
}

/// What people report. Indices are into the model's actions and states.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) enum Event {
    Action(usize),
    State(usize),
    Done(usize),
    /// In time units.
    Age(f64),
    /// The repairs that an asset has had so far.
    Repairs(usize),
    /// Whether the machine runs from now on.
    Running(bool),
}

impl Event {
    fn repairs(model: &Model, text: &str) -> Result<Self, String> {
        let (count, limit) = (text.trim().parse::<f64>().unwrap_or(-1.0), model.repair_limit());
        if limit == 0 {
            return Err("the model counts no repairs".to_owned());
        }
        let allowed = count.fract() == 0.0 && (0.0..=limit as f64).contains(&count);
        if allowed {
            Ok(Self::Repairs(count as usize))
        } else {
            Err(format!("`repairs` must be a whole number from 0 to {limit}"))
        }
    }
    /// An age is a number of time units, or a length of time such as "400d".
    fn age(model: &Model, text: &str) -> Result<Self, String> {
        match text.trim().parse::<f64>() {
            Ok(age) if (0.0..1e15).contains(&age) => Ok(Self::Age(age)),
            Ok(_) => Err("an age must be a number from 0 to 1e15".to_owned()),
            Err(_) => crate::time::Span::parse(&excerpt(text))
                .map(|age| Self::Age(age.ratio_to(model.time_unit))),
        }
    }
}

/// Why a message or a value was not applied. Each is counted under its `label`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Reason {
    Malformed,
    TooLarge,
    BadTime,
    BadAsset,
    UnknownTopic,
    UnknownName,
    Unusable,
    Repeat,
    Late,
    Retained,
    Held,
    Unexpected,
    AssetLimit,
    NotAllowed,
    TooDeep,
    TooMany,
    Unmapped,
    NoBirth,
    Stopped,
}

impl Reason {
    /// Every reason with its label and meaning, in the order of the variants.
    pub(crate) const ALL: [(Self, &str, &str); 19] = [
        (Self::Malformed, "malformed", "not in the source's format"),
        (Self::TooLarge, "too_large", "larger than the payload limit"),
        (Self::BadTime, "bad_time", "its time is unreadable"),
        (Self::BadAsset, "bad_asset", "the asset's name is unusable"),
        (Self::UnknownTopic, "unknown_topic", "no fleet reads this topic"),
        (Self::UnknownName, "unknown_name", "the model has no such action or state"),
        (Self::Unusable, "unusable", "no value that the model can use"),
        (Self::Repeat, "repeat", "already applied"),
        (Self::Late, "late", "older than what has been applied"),
        (Self::Retained, "retained", "a retained message with no new stamp"),
        (Self::Held, "held", "the asset is in an announced state until an action is reported"),
        (Self::Unexpected, "unexpected", "the action that it belongs to had not been reported"),
        (Self::AssetLimit, "asset_limit", "the fleet has reached max_assets"),
        (Self::NotAllowed, "not_allowed", "the asset is not on the fleet's `allow` list"),
        (Self::TooDeep, "too_deep", "nested deeper than the limit"),
        (Self::TooMany, "too_many", "more records than the limit"),
        (Self::Unmapped, "unmapped", "it holds none of the fields that the fleet reads"),
        (Self::NoBirth, "no_birth", "no Sparkplug birth has declared its aliases"),
        (Self::Stopped, "stopped", "the machine was off"),
    ];

    pub(crate) fn label(self) -> &'static str {
        Self::ALL[self as usize].1
    }

    pub(crate) fn meaning(self) -> &'static str {
        Self::ALL[self as usize].2
    }
}

/// A message that could not be decoded, and what a person needs to know to mend it.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Refusal {
    pub(crate) reason: Reason,
    pub(crate) detail: String,
}

impl Refusal {
    pub(crate) fn new(reason: Reason, detail: impl Into<String>) -> Self {
        Self { reason, detail: detail.into() }
    }
}

/// Refuses a batch that is over the limit.
fn check_count(records: usize) -> Result<(), Refusal> {
    if records > MOST_RECORDS {
        return Err(Refusal::new(Reason::TooMany, format!("it has over {MOST_RECORDS} records")));
    }
    Ok(())
}

fn too_deep() -> Refusal {
    Refusal::new(Reason::TooDeep, format!("it is nested over {MOST_DEPTH} levels deep"))
}

/// A payload as text, without what devices put around it.
fn payload_text(payload: &[u8]) -> Cow<'_, str> {
    let mut payload = payload.strip_prefix("\u{feff}".as_bytes()).unwrap_or(payload);
    // Firmware in C often sends the string's terminator.
    while let [rest @ .., 0] = payload {
        payload = rest;
    }
    // A unit such as "°C" in a legacy code page must not cost the reading beside it.
    String::from_utf8_lossy(payload.trim_ascii())
}

fn read_stamp(text: &str, zone: &TimeZone) -> Result<Stamp, Refusal> {
    Stamp::parse(text, zone).ok_or_else(|| {
        let detail = format!("the time `{}` is neither RFC 3339 nor Unix time", excerpt(text));
        Refusal::new(Reason::BadTime, detail)
    })
}
