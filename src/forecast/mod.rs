//! What a model says about the future.

mod life;

pub(crate) use life::{LifeTable, RemainingLife};
