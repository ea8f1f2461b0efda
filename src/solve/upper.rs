//! The upper bound: a finite decision process over a growing set of beliefs.
//!
//! Each belief that can follow a point is replaced by a mixture of points. That tells the decision maker a little
//! more than the sensors do, so the process is worth at least the optimum. With the corners alone it is the fully
//! observed problem. Points are added where that extra knowledge is worth most to the best policy.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

use rayon::prelude::*;

use super::effort::Effort;
use super::hull::Hull;
use super::lower::Lower;
use super::problem::{Problem, Sparse, dot, sparse, tidied, total};
use crate::linear::{largest, settle};

const LEADS_PER_POINT: usize = 4;
const MOST_POLICY_STEPS: usize = 30;
/// A result this unlikely goes to the corners without a search for better points.
const UNLIKELY: f64 = 1e-11;

/// What one action leads to from one point.
#[derive(Clone)]
struct Row {
    reward: f64,
    /// (point, discounted probability).
    next: Sparse,
}

impl Row {
    /// The worth of repeating this row for as long as it returns to `point`, with rewards scaled by `reward_scale`.
    fn worth(&self, point: usize, values: &[f64], reward_scale: f64) -> f64 {
        let (mut sum, mut returning) = (reward_scale * self.reward, 0.0);
        for &(next, weight) in &self.next {
            if next == point { returning += weight } else { sum += weight * values[next] }
        }
        sum / (1.0 - returning).max(1e-15)
    }
}

/// A belief that follows a point, and how much of the gap a point there would remove per visit.
struct Lead {
    weights: Sparse,
    loss: f64,
}

/// A lead, ranked by its share of the gap at the start.
struct Candidate {
    lead: Lead,
    visits: f64,
}

impl Ord for Candidate {
    fn cmp(&self, other: &Self) -> Ordering {
        (self.visits * self.lead.loss).total_cmp(&(other.visits * other.lead.loss))
    }
}

impl PartialOrd for Candidate {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Candidate {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Candidate {}

pub(super) struct Upper<'a> {
    problem: &'a Problem,
    effort: &'a Effort,
    /// The corners, then `start`, then the rest.
    beliefs: Vec<Sparse>,
    values: Vec<f64>,
    /// The lower bound at each point, as of the last refresh.
    floors: Vec<f64>,
    /// By point and action. A row is a fact about beliefs, so it stays valid however the values change.
    rows: Vec<Vec<Row>>,
    /// By point: the expected discounted visits from `start` under the best actions.
    visits: Vec<f64>,
    leads: Vec<Vec<Lead>>,
}

impl<'a> Upper<'a> {
    pub(super) fn new(problem: &'a Problem, effort: &'a Effort) -> Self {
        let timed = problem
            .steps
            .iter()
            .flat_map(|step| step.reward.iter().zip(&step.decay))
            .filter(|(_, d)| **d > 0.0);
        let ceiling = timed.map(|(reward, decay)| reward / decay).fold(f64::NEG_INFINITY, f64::max);
        let mut upper = Self {
            problem,
            effort,
            beliefs: Vec::new(),
            values: Vec::new(),
            floors: Vec::new(),
            rows: Vec::new(),
            visits: Vec::new(),
            leads: Vec::new(),
        };
        (0..problem.states).for_each(|state| upper.add(vec![(state, 1.0)], ceiling, 0.0));
        upper.add(problem.start.clone(), ceiling, 0.0);
        upper.evaluate(0.0);
        upper
    }

    pub(super) fn at_start(&self) -> f64 {
        self.values[self.problem.states]
    }

    /// The bound for each state, were it known.
    pub(super) fn corners(&self) -> &[f64] {
        &self.values[..self.problem.states]
    }

    pub(super) fn len(&self) -> usize {
        self.beliefs.len()
    }

    pub(super) fn total_visits(&self) -> f64 {
        self.visits.iter().sum()
    }

    /// The points that the best actions reach from `start`.
    pub(super) fn visited(&self) -> impl Iterator<Item = &Sparse> {
        self.beliefs
            .iter()
            .zip(&self.visits)
            .filter(|(_, visits)| **visits > 0.0)
            .map(|(belief, _)| belief)
    }

    fn add(&mut self, belief: Sparse, value: f64, floor: f64) {
        let to_corners = |step: &super::problem::Step| Row {
            reward: dot(&belief, &step.reward),
            next: step.predicted(&belief),
        };
        self.rows.push(self.problem.steps.iter().map(to_corners).collect());
        self.beliefs.push(belief);
        self.values.push(value);
        self.floors.push(floor);
        self.visits.push(0.0);
        self.leads.push(Vec::new());
    }

    /// Mixes the visited points' successors anew, from today's points and values.
    pub(super) fn refresh(&mut self, lower: &Lower<'_>) {
        self.floors = self.beliefs.par_iter().map(|belief| lower.value(belief)).collect();
        let due = |&point: &usize| self.visits[point] > 0.0 && !self.effort.out_of_time();
        let fresh: Vec<_> = (0..self.len())
            .into_par_iter()
            .filter(due)
            .map(|p| (p, self.expand(p, lower)))
            .collect();
        for (point, (rows, leads)) in fresh {
            (self.rows[point], self.leads[point]) = (rows, leads);
        }
    }

    /// A point's rows, with its best action's made afresh, and that action's leads.
    fn expand(&self, point: usize, lower: &Lower<'_>) -> (Vec<Row>, Vec<Lead>) {
        let mut hull = Hull::new(self.problem.states, &self.beliefs, &self.values);
        let mut rows = self.rows[point].clone();
        let mut worths: Vec<f64> =
            rows.iter().map(|row| row.worth(point, &self.values, 1.0)).collect();
        let mut leads: Vec<Option<Vec<Lead>>> = rows.iter().map(|_| None).collect();
        loop {
            let best = first_largest(worths.iter().copied());
            if let Some(leads) = leads[best].take() {
                self.effort.spend(hull.work);
                return (rows, leads);
            }
            let (next, found) = self.successors(point, best, &mut hull, lower);
            let row = Row { reward: rows[best].reward, next };
            let worth = row.worth(point, &self.values, 1.0);
            if worth <= worths[best] {
                (rows[best], worths[best]) = (row, worth);
            }
            leads[best] = Some(found);
        }
    }

    fn successors(
        &self,
        point: usize,
        action: usize,
        hull: &mut Hull<'_>,
        lower: &Lower<'_>,
    ) -> (Sparse, Vec<Lead>) {
        let (mut next, mut mixture, mut leads) =
            (vec![0.0; self.len()], Sparse::new(), Vec::<Lead>::new());
        self.problem.steps[action].each_successor(&self.beliefs[point], |_, weights| {
            if total(weights) < UNLIKELY {
                return weights.iter().for_each(|&(state, weight)| next[state] += weight);
            }
            hull.mix(weights, &mut mixture);
            hull.work += weights.len() * lower.len();
            mixture.iter().for_each(|&(point, weight)| next[point] += weight);
            let loss = dot(&mixture, &self.floors) - lower.value(weights);
            let rank = leads.partition_point(|lead| lead.loss >= loss);
            if loss > 0.0 && rank < LEADS_PER_POINT {
                leads.insert(rank, Lead { weights: weights.to_vec(), loss });
                leads.truncate(LEADS_PER_POINT);
            }
        });
        (next.into_iter().enumerate().filter(|&(_, weight)| weight != 0.0).collect(), leads)
    }

    /// Adds up to `quota` points, those that account for most of the gap first. Returns their beliefs.
    pub(super) fn grow(
        &mut self,
        quota: usize,
        least_share: f64,
        lower: &Lower<'_>,
    ) -> Vec<Sparse> {
        let mut queue = BinaryHeap::new();
        for (leads, &visits) in self.leads.iter_mut().zip(&self.visits) {
            queue.extend(leads.drain(..).map(|lead| Candidate { lead, visits }));
        }
        let (first, mut mixture) = (self.len(), Sparse::new());
        while let Some(Candidate { mut lead, visits }) = queue.pop() {
            if self.len() - first >= quota
                || visits * lead.loss <= least_share
                || self.effort.out_of_time()
            {
                break;
            }
            // The points added since the lead was found may have dealt with it.
            let belief = tidied(&lead.weights);
            let mut hull = Hull::new(self.problem.states, &self.beliefs, &self.values);
            hull.mix(&belief, &mut mixture);
            self.effort.spend(hull.work);
            let (floor, mass) = (lower.value(&belief), total(&lead.weights));
            let loss = mass * (dot(&mixture, &self.floors) - floor);
            if loss < 0.5 * lead.loss {
                lead.loss = loss;
                queue.push(Candidate { lead, visits });
                continue;
            }
            let point = self.len();
            self.add(belief, dot(&mixture, &self.values), floor);
            let (rows, leads) = self.expand(point, lower);
            let worth = rows
                .iter()
                .map(|row| row.worth(point, &self.values, 1.0))
                .fold(f64::NEG_INFINITY, f64::max);
            (self.rows[point], self.values[point]) = (rows, self.values[point].min(worth));
            self.visits[point] = visits * mass;
            queue.extend(leads.into_iter().map(|lead| Candidate { lead, visits: visits * mass }));
        }
        self.beliefs[first..].to_vec()
    }

    /// Solves the finite process by policy iteration, to within `tolerance`.
    pub(super) fn evaluate(&mut self, tolerance: f64) {
        let points = self.len();
        let mut values = self.values.clone();
        let best = |point: usize, values: &[f64], allowed: &dyn Fn(usize) -> bool| {
            let worth = |(action, row): (usize, &Row)| {
                if allowed(action) { row.worth(point, values, 1.0) } else { f64::MIN }
            };
            first_largest(self.rows[point].iter().enumerate().map(worth))
        };
        // Starting from actions that take time, no improvement can lead into a loop that takes none.
        let timed: Vec<bool> = self.problem.steps.iter().map(|step| step.takes_time()).collect();
        let mut policy: Vec<usize> =
            (0..points).map(|point| best(point, &values, &|action| timed[action])).collect();
        let mut excess = f64::INFINITY;
        for _ in 0..MOST_POLICY_STEPS {
            let tolerance = (tolerance / self.problem.horizon).max(1e-14 * largest(&values));
            let work: usize =
                (0..points).map(|point| 4 * self.rows[point][policy[point]].next.len()).sum();
            // Newer points tend to follow older ones, so values flow backwards.
            settle(&mut values, tolerance, |values, reward_scale| {
                self.effort.spend(work);
                (0..points).rev().for_each(|p| {
                    values[p] = self.rows[p][policy[p]].worth(p, values, reward_scale)
                });
            });
            let mut stable = true;
            excess = 0.0;
            for (point, chosen) in policy.iter_mut().enumerate() {
                let better = best(point, &values, &|_| true);
                let worth = |action: usize| self.rows[point][action].worth(point, &values, 1.0);
                excess = excess.max(worth(better) - values[point]);
                if worth(better) > worth(*chosen) + tolerance {
                    (*chosen, stable) = (better, false);
                }
            }
            if stable {
                break;
            }
        }
        if let Some(error) = self.problem.error_bound(excess) {
            self.values.iter_mut().zip(values).for_each(|(old, new)| *old = old.min(new + error));
        }
        self.count_visits(&policy);
    }

    fn count_visits(&mut self, policy: &[usize]) {
        let start = self.problem.states;
        let mut arrivals = vec![Row { reward: 0.0, next: Sparse::new() }; self.len()];
        arrivals[start].reward = 1.0;
        let (mut reached, mut open) = (vec![false; self.len()], vec![start]);
        reached[start] = true;
        while let Some(point) = open.pop() {
            for &(next, weight) in
                self.rows[point][policy[point]].next.iter().filter(|(_, weight)| *weight > 0.0)
            {
                arrivals[next].next.push((point, weight));
                if !std::mem::replace(&mut reached[next], true) {
                    open.push(next);
                }
            }
        }
        let mut visits: Vec<f64> =
            self.visits.iter().zip(&reached).map(|(v, &r)| if r { *v } else { 0.0 }).collect();
        settle(&mut visits, 1e-6, |visits, scale| {
            arrivals
                .iter()
                .enumerate()
                .for_each(|(point, row)| visits[point] = row.worth(point, visits, scale));
        });
        let least = 1e-10 * total(&sparse(&visits));
        self.visits =
            visits.into_iter().map(|visits| if visits > least { visits } else { 0.0 }).collect();
    }
}

fn first_largest(values: impl Iterator<Item = f64>) -> usize {
    values
        .enumerate()
        .fold((0, f64::NEG_INFINITY), |best, next| if next.1 > best.1 { next } else { best })
        .0
}
