//! The validated model: hidden wear states, sensors, actions with durations, and costs.
//!
//! A `Model` that exists is sound: rows sum to 1, every index is in range, the idle action takes time,
//! and at least one state is hidden.

mod duration;
mod matrix;
mod read;
mod sample;
mod sensor;
#[cfg(test)]
mod tests;

use std::path::Path;

pub(crate) use duration::{Durations, Length};
pub(crate) use matrix::Matrix;
pub(crate) use sample::{Random, draw_index};
pub(crate) use sensor::{Channel, Law, Pool, Sensor};

use crate::file::{FileError, Node};
use crate::time::Span;

/// How far from 1 a row may sum and still be rescaled. The excess absorbs rounding in the sum itself.
pub(crate) const ROW_SLACK: f64 = 0.001 + 1e-12;

/// A number for each state or action, kept off the heap for models of ordinary size.
pub(crate) type Scratch = smallvec::SmallVec<[f64; 16]>;

/// How a kind of asset wears, what its sensors show, and what can be done about it at what cost.
#[derive(Debug)]
pub struct Model {
    pub(crate) name: String,
    /// Identifies everything that a policy depends on.
    pub(crate) fingerprint: String,
    pub(crate) time_unit: Span,
    pub(crate) epoch: Epoch,
    pub(crate) states: Vec<String>,
    pub(crate) start: Vec<f64>,
    pub(crate) failure: Vec<bool>,
    pub(crate) announced: Vec<bool>,
    /// The states that are not announced. A sensor's parameters are listed in this order.
    pub(crate) hidden: Vec<usize>,
    /// Continuous, per time unit.
    pub(crate) discount_rate: f64,
    pub(crate) sensors: Vec<Sensor>,
    /// Every named value that a reading may carry. A sensor owns a run of them.
    pub(crate) channels: Vec<Channel>,
    pub(crate) actions: Vec<Action>,
    pub(crate) idle: usize,
}

/// What ends an epoch.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(crate) enum Epoch {
    Clock,
    Reading,
}

#[derive(Debug)]
pub(crate) struct Action {
    pub(crate) name: String,
    /// A row for each state at the start.
    pub(crate) transition: Matrix,
    /// The transpose: a row for each state at the end.
    pub(crate) arrivals: Matrix,
    pub(crate) durations: Durations,
    /// By state at the start, as are the rewards.
    pub(crate) mean_duration: Vec<f64>,
    pub(crate) reward: Vec<f64>,
    pub(crate) reward_rate: Vec<f64>,
    pub(crate) alert: bool,
}

impl Action {
    /// The mean duration under a belief; exact when it is the same in every state.
    pub(crate) fn expected_duration(&self, belief: &[f64]) -> f64 {
        if self.durations.is_evidence() {
            self.mean_duration.iter().zip(belief).map(|(mean, p)| mean * p).sum()
        } else {
            self.mean_duration[0]
        }
    }
}

impl Model {
    /// Reads and validates a model file.
    ///
    /// # Errors
    /// If the file cannot be read or the model is unsound. The error names the line and what to change.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, FileError> {
        let path = path.as_ref();
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        read::model(&Node::load(path)?, &name).map_err(|fault| fault.in_file(path))
    }

    /// The names of the states, in the order that beliefs use.
    pub fn states(&self) -> impl ExactSizeIterator<Item = &str> + Clone {
        self.states.iter().map(String::as_str)
    }

    /// The names of the actions, in the order of the file.
    pub fn actions(&self) -> impl ExactSizeIterator<Item = &str> + Clone {
        self.actions.iter().map(|action| action.name.as_str())
    }

    pub(crate) fn state_named(&self, name: &str) -> Option<usize> {
        self.states().position(|state| state == name)
    }

    pub(crate) fn action_named(&self, name: &str) -> Option<usize> {
        self.actions().position(|action| action == name)
    }

    pub(crate) fn channel_named(&self, name: &str) -> Option<usize> {
        self.channels.iter().position(|channel| channel.name == name)
    }

    pub(crate) fn sensor_of(&self, channel: usize) -> &Sensor {
        &self.sensors[self.channels[channel].sensor]
    }

    /// Whether an action can leave the asset better than it was, as a repair can and an inspection cannot.
    pub(crate) fn alters_wear(&self, action: usize) -> bool {
        let transition = &self.actions[action].transition;
        let improves =
            transition.rows().enumerate().any(|(from, row)| row.iter().any(|&(to, _)| to < from));
        improves && *transition != self.actions[self.idle].transition
    }

    /// Whether `value` could have come from `channel` in some state.
    pub(crate) fn admits(&self, channel: usize, value: f64) -> bool {
        let sensor = self.sensor_of(channel);
        self.channels[channel].valid.contains(&value)
            && sensor.law.can_give(channel - sensor.channels.start, value)
    }

    /// How well each hidden state explains a value or `None` for each channel, as logarithms, up to a constant.
    pub(crate) fn log_likelihoods(&self, values: &[Option<f64>]) -> Scratch {
        let mut logs = Scratch::from_elem(0.0, self.hidden.len());
        for sensor in &self.sensors {
            sensor.law.add_log_likelihoods(&values[sensor.channels.clone()], &mut logs);
        }
        logs
    }

    /// The length of an idle epoch for an asset first seen, in time units.
    pub(crate) fn idle_epoch(&self) -> f64 {
        self.actions[self.idle].expected_duration(&self.start)
    }

    #[cfg(test)]
    pub(crate) fn parse(source: &str) -> Result<Self, FileError> {
        Node::parse(source)
            .and_then(|root| read::model(&root, "model"))
            .map_err(|f| f.in_file(Path::new("model.toml")))
    }
}
