//! `wearwatch advise`

use std::io::Write;

use anyhow::{Context, Result};

use super::{PolicyArgs, figure, write_json};
use crate::model::Model;
use crate::policy::checked_belief;

#[derive(clap::Args)]
pub(super) struct Advise {
    #[command(flatten)]
    source: PolicyArgs,
    /// A probability for each state, such as 0.7,0.3,0,0, or the name of a state
    #[arg(long, allow_hyphen_values = true)]
    belief: String,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Advise {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let model = self.source.model()?;
        let belief = belief(&model, &self.belief)?;
        let policy = self.source.policy(model)?;
        let mut advice = policy.advice(&policy.model.with_repairs(&belief, 0), None);
        if self.json {
            return Ok(write_json(out, &advice)?);
        }
        advice.action_values.sort_by(|a, b| b.1.total_cmp(&a.1));
        let width = advice
            .action_values
            .iter()
            .map(|(name, _)| name.chars().count())
            .max()
            .unwrap_or(0)
            .max(6);
        writeln!(
            out,
            "Advice: {}\n\n{:width$}  {:>14}  {:>14}",
            advice.action, "action", "value", "loses"
        )?;
        for (name, value) in &advice.action_values {
            writeln!(
                out,
                "{name:width$}  {:>14}  {:>14}",
                figure(*value, advice.value),
                figure(advice.value - value, advice.value)
            )?;
        }
        Ok(writeln!(
            out,
            "\nA value is the discounted reward of that action now and the policy afterwards; costs are negative."
        )?)
    }
}

fn belief(model: &Model, text: &str) -> Result<Vec<f64>> {
    if let Some(state) = model.state_named(text.trim()) {
        return Ok((0..model.states.len()).map(|other| f64::from(other == state)).collect());
    }
    let number = |part: &str| {
        part.trim().parse().with_context(|| format!("`{}` is not a number", part.trim()))
    };
    let belief = text
        .split(',')
        .map(number)
        .collect::<Result<Vec<f64>>>()
        .and_then(|belief| Ok(checked_belief(model, &belief)?));
    belief.with_context(|| {
        format!("--belief needs a probability for each of {}", model.states.join(", "))
    })
}
