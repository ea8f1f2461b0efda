//! Running a model and its policy away from a real plant.

mod plant;
mod replay;

pub(crate) use plant::Plant;
pub(crate) use replay::{Replayed, replay};
