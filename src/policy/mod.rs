//! A solved policy: alpha vectors, and the advice that they give.
//!
//! An alpha vector holds, for each state, the value of one plan. Every action has at least one,
//! so the value of each action at a belief is the largest of a few dot products.

mod file;
mod vectors;

use std::sync::Arc;

use smallvec::SmallVec;

pub(crate) use vectors::VectorSet;

use crate::model::{Model, Scratch};

/// What to do at any belief about one model's assets.
#[derive(Debug)]
pub struct Policy {
    pub(crate) model: Arc<Model>,
    /// By action: the plans that begin with it.
    vectors: Vec<VectorSet>,
}

/// The best action at a belief. Values are rewards: higher is better, and costs are negative.
#[derive(Debug, Clone, PartialEq, serde::Serialize)]
#[non_exhaustive]
pub struct Advice<'a> {
    /// The action to take.
    pub action: &'a str,
    /// The expected discounted reward of taking it and following the policy from then on.
    pub value: f64,
    /// The same for every action, in the model's order.
    #[serde(serialize_with = "in_order")]
    pub action_values: Vec<(&'a str, f64)>,
}

/// For `serialize_with`: named numbers as a JSON object that keeps the model's order.
pub(crate) fn in_order<S: serde::Serializer>(
    pairs: &[(&str, f64)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(pairs.iter().copied())
}

/// Why a list of numbers is not a belief about a model's states.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum BeliefError {
    /// There is not one probability for each state.
    #[error("the belief has {given} numbers, but the model has {states} states")]
    Length {
        /// How many probabilities were given.
        given: usize,
        /// How many are needed.
        states: usize,
    },
    /// An entry is negative or not a number.
    #[error("the belief holds {0}, which is not a probability")]
    Entry(f64),
    /// The sum is more than 0.001 from 1.
    #[error("the belief sums to {0:.4}; change it to sum to 1")]
    Sum(f64),
}

impl Policy {
    pub(crate) fn new(model: Arc<Model>, vectors: Vec<VectorSet>) -> Self {
        debug_assert!(
            vectors.len() == model.actions.len() && vectors.iter().all(|set| set.len() > 0)
        );
        Self { model, vectors }
    }

    /// The advice at `belief`, which holds a probability for each of the model's states.
    ///
    /// # Errors
    /// If `belief` is not such a list. A sum within 0.001 of 1 is rescaled.
    pub fn advise(&self, belief: &[f64]) -> Result<Advice<'_>, BeliefError> {
        Ok(self.advice(&checked_belief(&self.model, belief)?))
    }

    pub(crate) fn advice(&self, belief: &[f64]) -> Advice<'_> {
        let values = self.action_values(belief);
        let best = self.choose(&values);
        Advice {
            action: &self.model.actions[best].name,
            value: values[best],
            action_values: self.model.actions().zip(values).collect(),
        }
    }

    pub(crate) fn best_action(&self, belief: &[f64]) -> usize {
        self.choose(&self.action_values(belief))
    }

    pub(crate) fn action_values(&self, belief: &[f64]) -> Scratch {
        let weights: SmallVec<[(usize, f64); 16]> =
            belief.iter().copied().enumerate().filter(|&(_, p)| p > 0.0).collect();
        self.vectors.iter().map(|set| set.best(&weights).1).collect()
    }

    /// A tie goes to idle: rounding must not send out a crew.
    fn choose(&self, values: &[f64]) -> usize {
        let beats =
            |action: usize, best: usize| values[action] - values[best] > 1e-12 * values[best].abs();
        (0..values.len())
            .fold(self.model.idle, |best, action| if beats(action, best) { action } else { best })
    }

    pub(crate) fn vector_count(&self) -> usize {
        self.vectors.iter().map(VectorSet::len).sum()
    }
}

/// `belief` rescaled to sum to 1, if it is a belief about `model`.
pub(crate) fn checked_belief(model: &Model, belief: &[f64]) -> Result<Vec<f64>, BeliefError> {
    if belief.len() != model.states.len() {
        return Err(BeliefError::Length { given: belief.len(), states: model.states.len() });
    }
    if let Some(&entry) = belief.iter().find(|p| !p.is_finite() || **p < 0.0) {
        return Err(BeliefError::Entry(entry));
    }
    let sum: f64 = belief.iter().sum();
    if (sum - 1.0).abs() > crate::model::ROW_SLACK {
        return Err(BeliefError::Sum(sum));
    }
    Ok(belief.iter().map(|p| p / sum).collect())
}
