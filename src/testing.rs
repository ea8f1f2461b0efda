//! Models and helpers that the unit tests share.

use std::sync::Arc;

use proptest::test_runner::{Config, RngSeed};

use crate::model::Model;
use crate::policy::Policy;
use crate::solve::{SolveOptions, solve};

pub(crate) const FILTER: &str = include_str!("../config/models/rapid-gravity-filter.toml");
pub(crate) const INSPECTED: &str = include_str!("../config/models/inspected-component.toml");
pub(crate) const LIMITED: &str = include_str!("../config/models/limited-repairs.toml");
pub(crate) const SYSTEM: &str = include_str!("../config/models/five-components.toml");
pub(crate) const RAILWAY: &str = include_str!("../config/models/railway-track.toml");
pub(crate) const MOTOR: &str = include_str!("../tests/fixtures/motor.toml");

pub(crate) fn model(source: &str) -> Arc<Model> {
    Arc::new(Model::parse(source).unwrap())
}

/// A coarse policy, quick to find.
pub(crate) fn rough_policy(source: &str) -> Policy {
    solve(
        model(source),
        &SolveOptions { precision: Some(1.0), resolution: 8, ..SolveOptions::default() },
    )
    .policy
}

/// The same cases at every run.
pub(crate) fn seeded(cases: u32) -> Config {
    Config {
        cases,
        rng_seed: RngSeed::Fixed(20_260_302),
        failure_persistence: None,
        ..Config::default()
    }
}

#[track_caller]
pub(crate) fn assert_close(actual: &[f64], expected: &[f64]) {
    let close = actual.len() == expected.len()
        && actual.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-9);
    assert!(close, "{actual:?} is not {expected:?}");
}
