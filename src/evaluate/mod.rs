//! Running a model and its policy away from a real plant.

mod compare;
mod history;
mod plant;
mod replay;
mod rivals;
mod rules;
mod run;
mod sweep;
#[cfg(test)]
mod tests;
mod treadmill;

pub(crate) use compare::{Estimate, Outcome, Trial};
pub(crate) use history::HistoryWriter;
pub(crate) use plant::Plant;
pub(crate) use replay::{Replayed, beliefs_reached, replay};
pub(crate) use rivals::Comparison;
pub(crate) use run::Strategy;
pub(crate) use sweep::{Change, variants};
pub use treadmill::Treadmill;
