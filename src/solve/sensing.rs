//! What the sensors can show after an action, as a finite list of outcomes.

use rand::SeedableRng;

use super::cells::{intervals, merged};
use crate::model::{Law, Matrix, Model, Random, Sensor};

/// Labels are kept apart up to this many combinations, whatever the resolution.
const MOST_EXACT_OUTCOMES: usize = 1024;
const SAMPLES_PER_OUTCOME: usize = 512;
/// Bounds the memory that sampling takes: samples × hidden states.
const MOST_SAMPLED_NUMBERS: usize = 1 << 22;
/// An outcome this unlikely in a state is treated as impossible there, which keeps beliefs sparse.
const NEGLIGIBLE: f64 = 1e-13;

/// The probability of each outcome in each state.
#[derive(Debug)]
pub(super) struct Sensing {
    pub(super) by_state: Matrix,
    pub(super) by_outcome: Matrix,
}

impl Sensing {
    pub(super) fn new(model: &Model, action: usize, resolution: usize, seed: u64) -> Self {
        let sensors: Vec<&Sensor> =
            model.sensors.iter().filter(|sensor| sensor.reports_after(action)).collect();
        let numbers: usize =
            sensors.iter().filter(|s| s.law.labels().is_none()).map(|s| s.channels.len()).sum();
        let cells = if numbers > 1
            || sensors.iter().any(|sensor| matches!(sensor.law, Law::Correlated(_)))
        {
            merged(sampled(model, action, resolution, seed), resolution)
        } else {
            let most = if numbers == 0 { resolution.max(MOST_EXACT_OUTCOMES) } else { resolution };
            let certain = vec![vec![1.0; model.hidden.len()]];
            sensors.iter().fold(certain, |cells, sensor| {
                merged(product(&cells, &exact(&sensor.law, resolution)), most)
            })
        };

        let kept = |mass: f64| if mass > NEGLIGIBLE { mass } else { 0.0 };
        let totals: Vec<f64> =
            (0..model.hidden.len()).map(|h| cells.iter().map(|cell| kept(cell[h])).sum()).collect();
        let of_cell = |cell: &Vec<f64>| -> Vec<(usize, f64)> {
            model
                .hidden
                .iter()
                .enumerate()
                .map(|(h, &state)| (state, kept(cell[h]) / totals[h]))
                .collect()
        };
        let announcements = (0..model.size())
            .filter(|&state| model.announced[state])
            .map(|state| vec![(state, 1.0)]);
        let by_outcome = Matrix::from_rows(cells.iter().map(of_cell).chain(announcements));
        Self { by_state: by_outcome.transposed(model.size()), by_outcome }
    }

    pub(super) fn outcomes(&self) -> usize {
        self.by_outcome.rows().len()
    }
}

/// One sensor's cells, with probabilities taken from its distribution function.
fn exact(law: &Law, resolution: usize) -> Vec<Vec<f64>> {
    if let Law::Categorical { labels, probabilities } = law {
        return (0..labels.len())
            .map(|label| probabilities.iter().map(|row| row[label]).collect())
            .collect();
    }
    let span = law.span().expect("a sensor of one number has a span");
    merged(
        intervals(span, resolution, |x| law.cumulative(x))
            .into_iter()
            .map(|part| part.masses)
            .collect(),
        resolution,
    )
}

fn product(first: &[Vec<f64>], second: &[Vec<f64>]) -> Vec<Vec<f64>> {
    first
        .iter()
        .flat_map(|a| second.iter().map(move |b| a.iter().zip(b).map(|(p, q)| p * q).collect()))
        .collect()
}

/// Equally many readings from each hidden state, each shared among the states in proportion to its likelihood.
fn sampled(model: &Model, action: usize, resolution: usize, seed: u64) -> Vec<Vec<f64>> {
    let hidden = model.hidden.len();
    let each =
        ((resolution * SAMPLES_PER_OUTCOME).min(MOST_SAMPLED_NUMBERS / hidden) / hidden).max(1);
    let mut random = Random::seed_from_u64(seed);
    let mut cells = Vec::with_capacity(each * hidden);
    for (own, &state) in model.hidden.iter().enumerate() {
        for _ in 0..each {
            let mut cell = model
                .log_likelihoods(action, &model.draw_reading(state, action, &mut random))
                .to_vec();
            let best = cell.iter().copied().fold(f64::NEG_INFINITY, f64::max);
            if best.is_finite() {
                cell.iter_mut().for_each(|log| *log = (*log - best).exp());
            } else {
                cell = (0..hidden).map(|h| f64::from(h == own)).collect();
            }
            let total = cell.iter().sum::<f64>() * each as f64;
            cell.iter_mut().for_each(|mass| *mass /= total);
            cells.push(cell);
        }
    }
    cells
}
