//! The values of one epoch, pooled into one observation.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::ingest::Values;
use crate::model::{Model, Pool};

/// For each channel: the pooled value and how many went into it. Empty until the first value.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Pooled(pub(super) SmallVec<[(f64, u32); 2]>);

impl Pooled {
    pub(super) fn add(&mut self, model: &Model, channel: usize, value: f64) {
        self.0.resize(model.channels.len(), (0.0, 0));
        let (pooled, count) = &mut self.0[channel];
        *count = count.saturating_add(1);
        *pooled = match model.channels[channel].pool {
            _ if *count == 1 => value,
            // A running mean, which cannot overflow as a sum could.
            Pool::Mean => *pooled + (value - *pooled) / f64::from(*count),
            Pool::Last => value,
            Pool::Min => pooled.min(value),
            Pool::Max => pooled.max(value),
        };
    }

    pub(super) fn has(&self, channel: usize) -> bool {
        self.0.get(channel).is_some_and(|&(_, count)| count > 0)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn clear(&mut self) {
        self.0.clear();
    }

    pub(super) fn values(&self) -> Values {
        self.0.iter().map(|&(value, count)| (count > 0).then_some(value)).collect()
    }
}
