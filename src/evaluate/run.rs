//! One simulated asset, decision by decision. A policy sees it only through the filter that the daemon uses.

use rand::{RngExt, SeedableRng};

use super::rules::Renewal;
use crate::belief::{Belief, Elapsed};
use crate::model::{Model, Random, draw_index};
use crate::policy::Policy;

/// After this many actions in a row that take no time, an idle epoch passes, as it would in a plant.
const MOST_INSTANT_ACTIONS: u32 = 32;

/// How the asset is run.
#[derive(Clone, Copy)]
pub(crate) enum Strategy<'a> {
    Policy(&'a Policy),
    Always(usize),
    /// Renew on failure, and at this age. It is infinite for running to failure.
    Age(&'a Renewal, f64),
}

/// One action from its start to its end.
pub(super) struct Decision {
    pub(super) time: f64,
    pub(super) state: usize,
    pub(super) action: usize,
    pub(super) took: f64,
    pub(super) next: usize,
    /// What each channel showed at the end.
    pub(super) values: Vec<Option<f64>>,
}

/// It never ends.
pub(super) struct Run<'a> {
    model: &'a Model,
    strategy: Strategy<'a>,
    /// Wear has a stream of its own, so that strategies meet the same luck for as long as they act alike.
    wear: Random,
    noise: Random,
    pub(super) belief: Belief,
    state: usize,
    time: f64,
    age: f64,
    instant_actions: u32,
}

impl<'a> Run<'a> {
    /// Run `number` of a seed is the same whatever other runs there are.
    pub(super) fn new(
        model: &'a Model,
        strategy: Strategy<'a>,
        start: &[f64],
        seed: u64,
        number: usize,
    ) -> Self {
        let mut wear =
            Random::seed_from_u64(Random::seed_from_u64(seed).random::<u64>() ^ number as u64);
        let noise = Random::seed_from_u64(wear.random());
        let state = draw_index(start.iter().copied().enumerate(), &mut wear);
        let belief = if model.announced[state] {
            Belief::certain(model, state)
        } else {
            Belief::from_weights(
                start.iter().zip(&model.announced).map(|(&p, &seen)| if seen { 0.0 } else { p }),
            )
        };
        Self {
            model,
            strategy,
            wear,
            noise,
            belief,
            state,
            time: 0.0,
            age: 0.0,
            instant_actions: 0,
        }
    }

    fn choose(&mut self) -> usize {
        match self.strategy {
            _ if self.instant_actions >= MOST_INSTANT_ACTIONS => self.model.idle,
            Strategy::Always(action) => action,
            Strategy::Policy(policy) => {
                let time_left = policy.horizon().map(|horizon| horizon - self.time);
                policy.best_action(&self.belief.probabilities(), time_left)
            }
            Strategy::Age(renewal, age) => {
                let is_due = self.model.failure[self.state] || self.age >= age * (1.0 - 1e-9);
                let action = renewal.action(self.state).filter(|_| is_due);
                self.age = if action.is_some() { 0.0 } else { self.age };
                action.unwrap_or(self.model.idle)
            }
        }
    }

    /// Takes in what the end of an action shows, and returns the readings.
    fn observe(&mut self, action: usize, took: f64) -> Vec<Option<f64>> {
        let model = self.model;
        let mut values = model.draw_reading(self.state, action, &mut self.noise);
        for (channel, value) in values.iter_mut().enumerate() {
            value.take_if(|value| !model.admits(channel, *value));
        }
        if !matches!(self.strategy, Strategy::Policy(_)) {
            return values;
        }
        if model.announced[self.state] {
            self.belief = Belief::certain(model, self.state);
        } else {
            self.belief.advance(model, action, Elapsed::Took(took));
            if values.iter().any(Option::is_some) {
                self.belief.weigh(model, action, &values);
            }
        }
        values
    }
}

impl Iterator for Run<'_> {
    type Item = Decision;

    fn next(&mut self) -> Option<Decision> {
        let (time, state, action) = (self.time, self.state, self.choose());
        let (next, took) = self.model.draw_step(state, action, &mut self.wear);
        (self.state, self.time, self.age) = (next, time + took, self.age + took);
        self.instant_actions = if took > 0.0 { 0 } else { self.instant_actions + 1 };
        let is_blind = matches!(self.strategy, Strategy::Age(..));
        let values = if is_blind { Vec::new() } else { self.observe(action, took) };
        Some(Decision { time, state, action, took, next, values })
    }
}
