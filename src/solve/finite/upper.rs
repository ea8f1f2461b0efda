//! The upper bound under a finite horizon. As for an endless one, beliefs are replaced by mixtures of points.
//! A mixture is a fact about beliefs, so one that was chosen for some stage holds at all of them.

use std::collections::HashSet;

use rayon::prelude::*;

use super::lower::Stages;
use super::staged::Staged;
use crate::solve::effort::Effort;
use crate::solve::hull::{Hull, Points};
use crate::solve::step::{NEGLIGIBLE_SHARE, spread};
use crate::sparse::{Sparse, dot, key, summed, tidied};

/// How one action is used at one point by the best policy.
#[derive(Clone, Copy, Default)]
struct Use {
    visits: f64,
    /// The stage with the most visits, and those.
    busiest: (usize, f64),
}

pub(super) struct Upper<'a> {
    problem: &'a Staged<'a>,
    /// The corners, then `start`, then the rest.
    points: Points,
    known: HashSet<u64>,
    /// By point, action and branch: (point, discounted probability).
    rows: Vec<Vec<Vec<Sparse>>>,
    /// By the steps left and the point.
    values: Vec<Vec<f64>>,
    choices: Vec<Vec<u16>>,
    /// By point and action.
    uses: Vec<Vec<Use>>,
}

impl<'a> Upper<'a> {
    pub(super) fn new(problem: &'a Staged<'a>) -> Self {
        let states = problem.model.size();
        let (rows, values, choices, uses) = (Vec::new(), Vec::new(), Vec::new(), Vec::new());
        let mut upper = Self {
            problem,
            points: Points::new(states),
            known: HashSet::new(),
            rows,
            values,
            choices,
            uses,
        };
        (0..states)
            .map(|state| vec![(state, 1.0)])
            .chain([problem.start.clone()])
            .for_each(|belief| upper.add(belief));
        upper.evaluate();
        upper
    }

    pub(super) fn len(&self) -> usize {
        self.rows.len()
    }

    pub(super) fn at_start(&self) -> f64 {
        self.values[self.problem.grid.steps][self.problem.model.size()]
    }

    pub(super) fn spread(&self) -> f64 {
        let corners = &self.values[self.problem.grid.steps][..self.problem.model.size()];
        corners.iter().copied().fold(f64::MIN, f64::max)
            - corners.iter().copied().fold(f64::MAX, f64::min)
    }

    pub(super) fn visited(&self) -> impl Iterator<Item = &Sparse> {
        self.points
            .beliefs()
            .iter()
            .zip(&self.uses)
            .filter(|(_, uses)| uses.iter().any(|u| u.visits > 0.0))
            .map(|(belief, _)| belief)
    }

    fn add(&mut self, belief: Sparse) {
        self.rows.push(
            self.problem
                .steps
                .iter()
                .map(|step| step.branches.iter().map(|branch| spread(&belief, branch)).collect())
                .collect(),
        );
        self.known.insert(key(&belief));
        self.points.push(belief);
    }

    /// Adds points where mixtures give away most, and mixes anew. Returns what the mixtures gave away before.
    pub(super) fn refine(&mut self, lower: &Stages, effort: &Effort<'_>) -> f64 {
        let (given_away, mut leads) = self.remix(lower, effort);
        leads.sort_by(|a, b| b.0.total_cmp(&a.0));
        let before = self.len();
        for (_, belief) in leads {
            if self.len() - before < 8 + (before - self.problem.model.size()) / 2
                && !self.known.contains(&key(&belief))
            {
                self.add(belief);
            }
        }
        self.evaluate();
        effort.spend(
            8 * self.problem.grid.steps
                * self.rows.iter().flatten().flatten().map(Vec::len).sum::<usize>(),
        );
        given_away
    }

    /// Each used action of each point is mixed for its busiest stage. A point that is not used yet follows the lower bound.
    fn remix(&mut self, lower: &Stages, effort: &Effort<'_>) -> (f64, Vec<(f64, Sparse)>) {
        let typical = self
            .uses
            .iter()
            .flatten()
            .max_by(|a, b| a.visits.total_cmp(&b.visits))
            .map_or(1, |used| used.busiest.0);
        let job = |point: usize| {
            let used: Vec<_> = self.uses[point]
                .iter()
                .enumerate()
                .filter(|(_, u)| u.visits > 0.0)
                .map(|(a, u)| (point, a, *u))
                .collect();
            let untried = (
                point,
                usize::from(self.choices[typical][point]),
                Use { visits: 0.0, busiest: (typical, 0.0) },
            );
            if used.is_empty() && point > self.problem.model.size() { vec![untried] } else { used }
        };
        let jobs: Vec<_> = (0..self.len()).flat_map(job).collect();
        let mix = |&(point, action, used): &(usize, usize, Use)| {
            (!effort.out_of_time()).then(|| self.mix(point, action, used, lower, effort))
        };
        let mixed: Vec<_> = jobs.par_iter().map(mix).collect();
        let (mut given_away, mut leads) = (0.0, Vec::new());
        for (&(point, action, used), (rows, loss, lead)) in
            jobs.iter().zip(mixed).filter_map(|(job, mixed)| Some((job, mixed?)))
        {
            self.rows[point][action] = rows;
            given_away += used.visits * loss;
            leads.extend(
                lead.into_iter()
                    .map(|(loss, belief)| (used.visits * loss, belief))
                    .filter(|lead| lead.0 > 0.0),
            );
        }
        (given_away, leads)
    }

    /// The rows of one action at one point, what they give away, and the beliefs that account for most of that.
    fn mix(
        &self,
        point: usize,
        action: usize,
        used: Use,
        lower: &Stages,
        effort: &Effort<'_>,
    ) -> (Vec<Sparse>, f64, Vec<(f64, Sparse)>) {
        const LEADS: usize = 3;
        let step = &self.problem.steps[action];
        // A branch that the horizon cuts off at this stage may count at another.
        let stage = |branch: usize| {
            used.busiest.0.saturating_sub(self.problem.delays[action][branch]).max(1)
        };
        let (mut rows, mut given_away, mut leads) =
            (vec![Sparse::new(); step.branches.len()], 0.0, Vec::<(f64, Sparse)>::new());
        let (mut current, mut mixture, mut floors) =
            (None::<(usize, Hull<'_>)>, Sparse::new(), Vec::new());
        step.each_successor(&self.points.beliefs()[point], |result, weights| {
            let branch = result / step.sensing.outcomes();
            if weights.len() == 1 {
                return rows[branch].extend_from_slice(weights);
            }
            if current.take_if(|(mixed, _)| *mixed != branch).is_some() || floors.is_empty() {
                floors = vec![None; self.len()];
            }
            let (_, hull) = current.get_or_insert_with(|| {
                (branch, Hull::new(&self.points, &self.values[stage(branch)]))
            });
            hull.mix(weights, &mut mixture);
            effort.spend(std::mem::take(&mut hull.work));
            rows[branch].extend_from_slice(&mixture);
            let mut floor = |point: usize| {
                *floors[point].get_or_insert_with(|| {
                    lower.value(stage(branch), &self.points.beliefs()[point])
                })
            };
            let loss = mixture.iter().map(|&(point, weight)| weight * floor(point)).sum::<f64>()
                - lower.value(stage(branch), weights);
            given_away += loss;
            let rank = leads.partition_point(|lead| lead.0 >= loss);
            if rank < LEADS {
                leads.insert(rank, (loss, tidied(weights, NEGLIGIBLE_SHARE)));
                leads.truncate(LEADS);
            }
        });
        (rows.into_iter().map(summed).collect(), given_away, leads)
    }

    /// Works backwards for the values, and then forwards for the visits.
    fn evaluate(&mut self) {
        let (problem, points) = (self.problem, self.len());
        let (timed, instant) = problem.in_order();
        (self.values, self.choices) = (vec![vec![0.0; points]], vec![vec![0; points]]);
        for left in 1..=problem.grid.steps {
            self.values.push(vec![f64::MIN; points]);
            self.choices.push(vec![0; points]);
            self.improve(left, &timed);
            while self.improve(left, &instant) {}
        }

        self.uses = vec![vec![Use::default(); problem.steps.len()]; points];
        let mut visits = vec![vec![0.0; points]; problem.grid.steps + 1];
        visits[problem.grid.steps][problem.model.size()] = 1.0;
        for left in (1..=problem.grid.steps).rev() {
            // Again for as long as actions that take no time keep visits at this stage.
            let mut busy = true;
            while std::mem::take(&mut busy) {
                for point in 0..points {
                    let here = std::mem::take(&mut visits[left][point]);
                    if here > 1e-12 {
                        let action = usize::from(self.choices[left][point]);
                        let used = &mut self.uses[point][action];
                        *used = Use {
                            visits: used.visits + here,
                            busiest: if here > used.busiest.1 {
                                (left, here)
                            } else {
                                used.busiest
                            },
                        };
                        for (row, &delay) in self.rows[point][action]
                            .iter()
                            .zip(&problem.delays[action])
                            .filter(|(_, delay)| **delay < left)
                        {
                            row.iter().for_each(|&(next, weight)| {
                                visits[left - delay][next] += here * weight
                            });
                            busy |= delay == 0;
                        }
                    }
                }
            }
        }
    }

    /// Raises the stage's values by these actions. Returns whether any rose.
    fn improve(&mut self, left: usize, actions: &[usize]) -> bool {
        let mut rose = false;
        for (point, belief) in self.points.beliefs().iter().enumerate() {
            for &action in actions {
                let rows = self.rows[point][action]
                    .iter()
                    .zip(&self.problem.delays[action])
                    .filter(|(_, delay)| **delay < left);
                let later: f64 =
                    rows.map(|(row, delay)| dot(row, &self.values[left - delay])).sum();
                let worth = dot(belief, self.problem.reward(action, left)) + later;
                if worth - self.values[left][point] > 1e-13 * worth.abs() {
                    (self.values[left][point], self.choices[left][point], rose) =
                        (worth, action as u16, true);
                }
            }
        }
        rose
    }
}
