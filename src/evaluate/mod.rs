//! Running a model and its policy away from a real plant.

mod compare;
mod history;
mod plant;
mod replay;
mod rules;
mod run;
mod sweep;
#[cfg(test)]
mod tests;

pub(crate) use compare::{Estimate, Outcome, Trial};
pub(crate) use history::HistoryWriter;
pub(crate) use plant::Plant;
pub(crate) use replay::{Replayed, beliefs_reached, replay};
pub(crate) use run::Strategy;
pub(crate) use sweep::{Change, variants};
