//! One asset's state machine: the stream rules of docs/stream-rules.md, with no clock and no I/O.
//!
//! A `Monitor` holds what a fleet shares and an `Asset` what one machine has. Time is always an argument,
//! so the same stamped messages in the same order give the same beliefs, live or replayed.

mod alerts;
mod asset;
mod carried;
mod health;
mod instant;
mod journal;
mod memory;
mod outlook;
mod placing;
mod pooled;
mod provisional;
mod record;
mod reports;
mod rest;
mod retell;
mod running;
mod scribe;
mod status;
mod story;
mod surprise;
#[cfg(test)]
mod tests;
mod timeline;
mod translate;

use smallvec::SmallVec;

pub(crate) use alerts::{AlertChange, Resolution, Severity};
pub(crate) use asset::Asset;
pub(crate) use health::WarningChange;
pub(crate) use journal::{Entry, Journal, Pen, SNAPSHOT_EVERY};
pub(crate) use placing::is_wrong;
pub(crate) use provisional::{Omen, Vigil};
pub(crate) use rest::Rest;
pub(crate) use retell::{Gap, Past};
pub(crate) use scribe::{Glossary, Scribe};
pub(crate) use status::{Figures, Notice, OpenAlert, Status, alert_id};
pub(crate) use story::{Happening, Said, Shown};
use surprise::UsualRanges;
pub(crate) use translate::Layout;

use crate::belief::{Belief, Silence};
use crate::forecast::LifeTable;
use crate::ingest::Reason;
use crate::model::Model;
use crate::policy::{Outlook, Policy};
use crate::time::{Span, Stamp};

/// By default an alert outlasts its advice by this many idle epochs.
const RESOLVE_AFTER_EPOCHS: f64 = 3.0;

/// A fleet's choices about how its assets are followed.
#[derive(Debug, Clone, Default)]
pub(crate) struct Settings {
    /// When a finite horizon ends.
    pub(crate) end: Option<Stamp>,
    /// The spans for which the chance of failure is shown, each as the user wrote it.
    pub(crate) horizons: Vec<(String, Span)>,
    pub(crate) first_seen: FirstSeen,
    /// How long advice must stay away before its alert resolves.
    pub(crate) resolve_after: Option<Span>,
}

/// What to assume about an asset that has not been seen before.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum FirstSeen {
    /// It is new: the model's `start`
    #[default]
    Start,
    /// It is somewhere in its life
    Unknown,
}

/// What a sensor's silence means.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct SensorSettings {
    /// Whether its last value stands until the next.
    pub(crate) hold: bool,
    pub(crate) stale: Staleness,
}

/// When a silent sensor raises an alert.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum Staleness {
    /// After far longer than it has been silent before.
    #[default]
    Learned,
    After(Span),
    /// Only when its source says that it is gone.
    WhenLost,
    Never,
}

#[derive(Debug)]
pub(crate) struct Monitor {
    pub(crate) fleet: String,
    pub(crate) policy: Policy,
    first_belief: Belief,
    first_seen: FirstSeen,
    resolve_after: Span,
    silence: Silence,
    life: Option<LifeTable>,
    end: Option<Stamp>,
    horizons: Vec<(String, Span)>,
    /// By channel.
    sensors: Vec<SensorSettings>,
    least_stale_limit: Span,
    usual: UsualRanges,
}

/// How a message came.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Source {
    /// Stamps in a file are taken as they are.
    File,
    Wire {
        now: Now,
        retained: bool,
    },
}

/// The daemon's two clocks.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Now {
    pub(crate) wall: Stamp,
    /// Whether `wall` can be believed.
    pub(crate) trusted: bool,
    /// All the time that the daemon has spent subscribed and caught up.
    pub(crate) watched: Span,
}

/// What a message, or the passing of time, did.
#[derive(Debug, Default)]
pub(crate) struct Receipt {
    /// Why nothing of the message was applied.
    pub(crate) dropped: Option<Reason>,
    /// The channels whose values were not applied.
    pub(crate) values_dropped: SmallVec<[(usize, Reason); 2]>,
    pub(crate) wrong_stamp: bool,
    pub(crate) notice: Option<Notice>,
    pub(crate) alerts: Vec<AlertChange>,
    /// Alerts about sensors, kept apart from maintenance advice.
    pub(crate) warnings: Vec<WarningChange>,
    /// Whether the asset must be stored again.
    pub(crate) must_store: bool,
    pub(crate) status_changed: bool,
    /// Whether the advice or the work in progress changed, which is news that should not wait.
    pub(crate) advice_changed: bool,
}

impl Monitor {
    pub(crate) fn new(fleet: &str, policy: Policy, settings: Settings) -> Self {
        let model = &policy.model;
        let default_hold = || model.time_unit.times(RESOLVE_AFTER_EPOCHS * model.idle_epoch());
        Self {
            fleet: fleet.to_owned(),
            first_belief: match settings.first_seen {
                FirstSeen::Start => Belief::new_asset(model),
                FirstSeen::Unknown => Belief::in_service(model),
            },
            first_seen: settings.first_seen,
            resolve_after: settings.resolve_after.unwrap_or_else(default_hold),
            silence: Silence::new(),
            life: LifeTable::new(
                model,
                settings
                    .horizons
                    .iter()
                    .map(|(_, span)| span.ratio_to(model.time_unit))
                    .fold(0.0, f64::max),
            ),
            end: settings.end,
            horizons: settings.horizons,
            sensors: vec![SensorSettings::default(); model.channels.len()],
            least_stale_limit: health::least_stale_limit(model),
            usual: UsualRanges::new(model),
            policy,
        }
    }

    /// Takes settings for each of the model's channels.
    pub(crate) fn with_sensors(self, sensors: Vec<SensorSettings>) -> Self {
        assert_eq!(sensors.len(), self.sensors.len(), "each channel has settings");
        Self { sensors, ..self }
    }

    /// The channels that report while nothing is done.
    fn streaming_channels(&self) -> impl Iterator<Item = usize> {
        let model = self.model();
        (0..model.channels.len()).filter(|&c| model.sensor_of(c).reports_after(model.idle))
    }

    fn sensors_where(&self, wanted: impl Fn(usize) -> bool) -> Vec<&str> {
        let channels = self.streaming_channels().filter(|&channel| wanted(channel));
        channels.map(|channel| self.model().channels[channel].name.as_str()).collect()
    }

    /// Under a finite horizon: the time units left at `clock`, in whole steps, and when they will be a step fewer.
    fn time_left(&self, clock: Stamp) -> Option<(f64, Option<Stamp>)> {
        let (Outlook::Finite { step, .. }, Some(end)) = (&self.policy.outlook, self.end) else {
            return None;
        };
        let steps =
            self.policy.steps_left(Some((end - clock).ratio_to(self.model().time_unit)))? as f64;
        let next = (steps > 0.0)
            .then(|| end + (Span::ZERO - self.model().time_unit.times((steps - 1.0) * step)));
        Some((steps * step, next))
    }

    pub(crate) fn model(&self) -> &Model {
        &self.policy.model
    }
}
