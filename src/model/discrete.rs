//! Readings of numbers reduced to the nearest of a few centres, found by k-means (Klaasse, chapter 4).
//!
//! The filter and the solver use the same centres and the same probabilities, so the policy is solved for exactly
//! what the daemon sees.

use rand::{RngExt, SeedableRng};

use super::{Model, Random, draw_index};

/// Fixed, because the clusters are part of the model.
const SEED: u64 = 1;
const READINGS_TO_PLACE: usize = 8192;
const READINGS_TO_COUNT: usize = 1 << 18;
const MOST_PASSES: usize = 50;

#[derive(Debug)]
pub(crate) struct Clusters {
    /// The channels of numbers, each with the standard deviation that puts it on a common scale.
    scales: Vec<(usize, f64)>,
    centres: Vec<Vec<f64>>,
    /// By cluster and hidden state.
    pub(crate) probabilities: Vec<Vec<f64>>,
}

impl Clusters {
    /// Places up to `count` centres among readings drawn equally from each hidden state after `action`.
    pub(super) fn new(model: &Model, action: usize, count: usize) -> Self {
        let (mut random, hidden) = (Random::seed_from_u64(SEED), model.hidden.len());
        let draw = |index: usize, random: &mut Random| {
            model.draw_reading(model.hidden[index % hidden], action, random)
        };
        let readings: Vec<_> =
            (0..READINGS_TO_PLACE.max(hidden)).map(|index| draw(index, &mut random)).collect();
        let scale = |channel: usize| {
            let mean = |of: &dyn Fn(f64) -> f64| {
                readings.iter().filter_map(|r| r[channel]).map(of).sum::<f64>()
                    / readings.len() as f64
            };
            let centre = mean(&|x| x);
            (channel, mean(&|x| (x - centre).powi(2)).sqrt().max(f64::MIN_POSITIVE))
        };
        let scales = (0..model.channels.len())
            .filter(|&c| model.sensor_of(c).law.labels().is_none())
            .map(scale)
            .collect();
        let mut clusters = Self { scales, centres: Vec::new(), probabilities: Vec::new() };
        let points: Vec<Vec<f64>> =
            readings.iter().filter_map(|reading| clusters.point(reading)).collect();
        clusters.place(&points, count, &mut random);

        // Half a reading in each cell, so that no state is ruled out by the luck of the draw.
        let each = (READINGS_TO_COUNT / hidden).max(256);
        let share = 1.0 / (each as f64 + 0.5 * clusters.centres.len() as f64);
        clusters.probabilities = vec![vec![0.5 * share; hidden]; clusters.centres.len()];
        for index in 0..each * hidden {
            let nearest = clusters
                .point(&draw(index, &mut random))
                .map_or(0, |point| clusters.nearest(&point).0);
            clusters.probabilities[nearest][index % hidden] += share;
        }
        clusters
    }

    /// Lloyd's algorithm from a k-means++ start.
    fn place(&mut self, points: &[Vec<f64>], count: usize, random: &mut Random) {
        self.centres = vec![points[random.random_range(0..points.len())].clone()];
        while self.centres.len() < count {
            let distances: Vec<f64> = points.iter().map(|point| self.nearest(point).1).collect();
            let total = distances.iter().sum::<f64>().max(f64::MIN_POSITIVE);
            self.centres.push(
                points[draw_index(distances.iter().map(|d| d / total).enumerate(), random)].clone(),
            );
        }
        for _ in 0..MOST_PASSES {
            let mut sums = vec![(vec![0.0; self.scales.len()], 0.0); self.centres.len()];
            for point in points {
                let (sum, members) = &mut sums[self.nearest(point).0];
                sum.iter_mut().zip(point).for_each(|(sum, x)| *sum += x);
                *members += 1.0;
            }
            let mean = |(sum, members): (Vec<f64>, f64)| {
                (members > 0.0).then(|| sum.iter().map(|x| x / members).collect())
            };
            let moved: Vec<Vec<f64>> = sums.into_iter().filter_map(mean).collect();
            if std::mem::replace(&mut self.centres, moved) == self.centres {
                break;
            }
        }
    }

    fn point(&self, values: &[Option<f64>]) -> Option<Vec<f64>> {
        self.scales.iter().map(|&(channel, scale)| Some(values[channel]? / scale)).collect()
    }

    /// The nearest centre, and the squared distance to it.
    fn nearest(&self, point: &[f64]) -> (usize, f64) {
        let distance =
            |centre: &Vec<f64>| centre.iter().zip(point).map(|(c, x)| (c - x).powi(2)).sum::<f64>();
        self.centres
            .iter()
            .map(distance)
            .enumerate()
            .min_by(|a, b| a.1.total_cmp(&b.1))
            .unwrap_or_default()
    }

    /// False if a value is missing: such a reading is in no cluster, and its values are weighed as they are.
    pub(super) fn add_log_likelihoods(&self, values: &[Option<f64>], logs: &mut [f64]) -> bool {
        let Some(point) = self.point(values) else { return false };
        logs.iter_mut()
            .zip(&self.probabilities[self.nearest(&point).0])
            .for_each(|(log, p)| *log += p.ln());
        true
    }
}
