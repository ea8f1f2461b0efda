//! The method for large models that are renewed at once, and belief points from a history.

use super::*;
use crate::evaluate::{Strategy, Trial};
use crate::testing::model;

/// Wear through sixteen stages, with a noisy sensor and a service that undoes three of them.
fn ladder() -> Arc<Model> {
    let name = |stage: usize| if stage < 16 { format!("s{stage}") } else { "failed".to_owned() };
    let rows = |row: &dyn Fn(usize) -> String| {
        (0..16).map(|s| format!("{} = {{ {} }}\n", name(s), row(s))).collect::<String>()
    };
    model(&format!(
        "time_unit = '1d'\nstates = {:?}\nfailure = ['failed']\nannounced = ['failed']\nidle = 'wait'\n\
         objective = {{ kind = 'average' }}\nsensors = [{{ name = 'x', kind = 'gaussian', mean = {:?}, sd = 2 }}]\n\
         [[actions]]\nname = 'wait'\ncost = {{ failed = 100 }}\n[actions.transition]\n{}\
         [[actions]]\nname = 'renew'\nduration = 0\ncost = {{ default = 25, failed = 100 }}\ntransition = 'start'\n\
         [[actions]]\nname = 'service'\nduration = 0\ncost = 7\n[actions.transition]\n{}",
        (0..=16).map(name).collect::<Vec<_>>(),
        (0..16).collect::<Vec<_>>(),
        rows(&|s| format!("{} = 0.5, {} = 0.5", name(s), name(s + 1))),
        rows(&|s| format!("{} = 1", name(s.saturating_sub(3)))),
    ))
}

#[test]
fn its_policy_earns_what_it_promises_and_the_search_finds_no_better() {
    let model = ladder();
    let found = solve(Arc::clone(&model), &SolveOptions::default());
    assert_eq!(found.method, "renewal");
    let searched = solve(
        Arc::clone(&model),
        &SolveOptions {
            method: Method::Search,
            resolution: 16,
            precision: Some(0.02),
            ..SolveOptions::default()
        },
    );
    assert!(
        searched.lower - 1e-3 <= found.lower && found.lower <= found.upper,
        "{} {}",
        searched.lower,
        found.lower
    );

    let trial = Trial::new(
        Arc::clone(&model),
        Objective::Average,
        model.start.clone(),
        (Some(30), Some(10_000.0)),
        1,
    )
    .unwrap();
    let cost = trial.compare(Strategy::Policy(&found.policy)).outcomes[0].cost;
    assert!(
        (cost.mean + found.lower).abs() < 0.005 + 3.0 * cost.se,
        "{cost:?} against {}",
        found.lower
    );
    assert_eq!(
        found.policy.advise(&[[0.0; 16].as_slice(), &[1.0]].concat()).unwrap().action,
        "renew"
    );
}

#[test]
fn given_beliefs_are_each_extended_by_one_that_follows() {
    let model = ladder();
    let points = explore::with_successors(&model, &[vec![(2, 1.0)], vec![(9, 1.0)]], 1);
    let states =
        |point: &crate::sparse::Sparse| point.iter().map(|&(state, _)| state).collect::<Vec<_>>();
    assert_eq!(
        points.iter().map(states).collect::<Vec<_>>(),
        [vec![9, 10], vec![9], vec![2, 3], vec![2]]
    );
}
