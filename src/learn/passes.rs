//! The forward and backward passes over a track. Each step is scaled, so a life of any length cannot underflow.

use super::chain::{Bands, Chain};
use super::emission::{Emission, Tally};
use super::shape::Shape;
use super::track::{Seen, Track};
use super::view::Point;
use super::wear::normalised;

/// A probability below this is dropped, and the backward pass's ratios are capped at its inverse.
const TINY: f64 = 1e-150;
/// An observation this unlikely to be of a class is not counted toward it.
const LEAST_COUNT: f64 = 1e-6;

/// What the M step needs.
pub(super) struct Expectations {
    pub(super) slopes: Bands,
    pub(super) starts: Vec<f64>,
    pub(super) tally: Tally,
}

/// A model ready to go through tracks, with the space that this takes.
pub(super) struct Passes<'a> {
    emission: &'a Emission,
    bands: Bands,
    most_log_evidence: f64,
    /// The first belief about a new asset, and about one of unknown age.
    firsts: [Vec<f64>; 2],
    /// The hidden states, and failure.
    width: usize,
    /// Of the last track: the belief before its first step and after each.
    beliefs: Vec<f64>,
    /// By step and state: what the belief was multiplied by after the move.
    factors: Vec<f64>,
}

impl<'a> Passes<'a> {
    pub(super) fn new(shape: &Shape, chain: &Chain, emission: &'a Emission) -> Self {
        Self {
            emission,
            bands: chain.bands(),
            most_log_evidence: shape.most_log_evidence(),
            firsts: [chain.start.clone(), normalised(chain.visits())]
                .map(|first| [first, vec![0.0]].concat()),
            width: shape.states() + 1,
            beliefs: Vec::new(),
            factors: Vec::new(),
        }
    }

    pub(super) fn expectations(&self) -> Expectations {
        Expectations {
            slopes: self.bands.zeroed(),
            starts: vec![0.0; self.width - 1],
            tally: self.emission.tally(),
        }
    }

    /// Returns the track's log-likelihood.
    pub(super) fn forward(&mut self, track: &Track, points: &[Point]) -> f64 {
        let (width, failed, classes) = (self.width, self.width - 1, self.emission.classes());
        self.beliefs.resize((track.steps.len() + 1) * width, 0.0);
        self.factors.resize(track.steps.len() * width, 0.0);
        self.beliefs[..width].copy_from_slice(&self.firsts[usize::from(track.age.is_none())]);
        let (mut observations, mut logs) =
            (points.chunks(self.emission.axes()), vec![0.0; classes]);
        let (mut log_likelihood, least) = (0.0, (-self.most_log_evidence).exp());
        for (step, (&(movement, seen), factors)) in
            track.steps.iter().zip(self.factors.chunks_mut(width)).enumerate()
        {
            let (before, after) = self.beliefs[step * width..][..2 * width].split_at_mut(width);
            match self.bands.get(movement) {
                Some(band) => band.forward(before, after),
                None => after.copy_from_slice(before),
            }
            factors[failed] = f64::from(matches!(seen, Seen::Nothing | Seen::Failed));
            match (seen == Seen::Observation).then(|| observations.next()).flatten() {
                None => factors[..failed].fill(f64::from(seen != Seen::Failed)),
                Some(points) => {
                    self.emission.explain(points, &mut logs);
                    let best = logs
                        .iter()
                        .fold(f64::MIN, |best, &log| if log > best { log } else { best });
                    for (factors, log) in factors.chunks_exact_mut(failed / classes).zip(&logs) {
                        let factor = if best - log < self.most_log_evidence {
                            (log - best).exp()
                        } else {
                            least
                        };
                        factors.iter_mut().for_each(|own| *own = factor);
                    }
                    log_likelihood += best;
                }
            }
            let total = super::band::dot(after, factors).max(f64::MIN_POSITIVE);
            let scale = total.recip();
            for (p, factor) in after.iter_mut().zip(factors) {
                *factor *= scale;
                *p = if *p * *factor > TINY { *p * *factor } else { 0.0 };
            }
            log_likelihood += total.ln();
        }
        log_likelihood
    }

    /// After `forward`: the belief about the hidden states at each observation.
    pub(super) fn beliefs(&self, track: &Track) -> impl Iterator<Item = &[f64]> {
        let after_steps = track.steps.iter().zip(self.beliefs.chunks(self.width).skip(1));
        after_steps
            .filter(|((_, seen), _)| *seen == Seen::Observation)
            .map(|(_, belief)| &belief[..self.width - 1])
    }

    /// After `forward`: adds what the track says to `found`.
    pub(super) fn backward(&self, track: &Track, points: &[Point], found: &mut Expectations) {
        let (width, alike) = (self.width, (self.width - 1) / self.emission.classes());
        let (mut later, mut earlier) = (vec![1.0; width], vec![0.0; width]);
        let mut observations = points.chunks(self.emission.axes()).rev();
        for (step, (&(movement, seen), factors)) in
            track.steps.iter().zip(self.factors.chunks(width)).enumerate().rev()
        {
            let (before, after) = self.beliefs[step * width..][..2 * width].split_at(width);
            if let Some(points) = (seen == Seen::Observation).then(|| observations.next()).flatten()
            {
                earlier
                    .iter_mut()
                    .zip(after)
                    .zip(&later)
                    .for_each(|((count, p), ratio)| *count = p * ratio);
                for (class, counts) in earlier[..width - 1].chunks_exact(alike).enumerate() {
                    let count: f64 = counts.iter().sum();
                    if count > LEAST_COUNT {
                        self.emission.count(&mut found.tally, points, class, count);
                    }
                }
            }
            for (ratio, factor) in later.iter_mut().zip(factors) {
                let weighed = *ratio * factor;
                *ratio = if weighed < TINY {
                    0.0
                } else if weighed < 1.0 / TINY {
                    weighed
                } else {
                    1.0 / TINY
                };
            }
            if let Some(band) = self.bands.get(movement) {
                band.backward(before, &later, &mut earlier, found.slopes.get_mut(movement));
                std::mem::swap(&mut later, &mut earlier);
            }
        }
        if track.age.is_some() {
            found
                .starts
                .iter_mut()
                .zip(&self.beliefs)
                .zip(later)
                .for_each(|((count, p), ratio)| *count += p * ratio);
        }
    }
}
