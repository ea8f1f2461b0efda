//! `wearwatch forecast`

use std::io::{self, Write};

use anyhow::{Context, Error, Result, ensure};
use serde::Serialize;

use super::inputs::constant_action;
use super::solve::positive;
use super::{BeliefArgs, PolicyArgs, write_json, write_table};
use crate::evaluate::{Change, variants};
use crate::file::excerpt;
use crate::forecast::{self, Conduct, Method, Precision, Question, Reach, Target};
use crate::model::Model;
use crate::report::words::Units;
use crate::words::{listed, number, percent};

const MOST_SWEPT: usize = 100;
/// Rows of a table for people. The JSON has them all.
const MOST_ROWS: usize = 12;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("amounts").args(["values", "add", "scale"]).requires("sweep"))]
pub(super) struct Forecast {
    #[command(flatten)]
    source: PolicyArgs,
    #[command(flatten)]
    belief: BeliefArgs,
    /// A state or an action to wait for. Repeat it for the first of several [default: the failure states]
    #[arg(long, value_name = "STATE_OR_ACTION")]
    target: Vec<String>,
    /// Give the probability of reaching the target within this many time units
    #[arg(long, value_name = "TIME", value_parser = positive)]
    within: Option<f64>,
    /// Give the probability of reaching the target before this. It may be repeated
    #[arg(long, value_name = "STATE_OR_ACTION")]
    before: Vec<String>,
    /// Do not count being at the target now: wait for the next time
    #[arg(long)]
    again: bool,
    /// Take this action at every decision, in place of a policy
    #[arg(long, value_name = "ACTION", conflicts_with_all = ["policy", "horizon", "average", "method"])]
    always: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// How the policy becomes a chain
    #[arg(long, value_enum, default_value_t, help_heading = "Precision")]
    method: Method,
    /// Refine until the answers change by less than this share
    #[arg(long, value_name = "SHARE", default_value_t = Precision::default().tolerance, value_parser = positive, help_heading = "Precision")]
    tolerance: f64,
    /// The divisions of a probability, for `--method grid`
    #[arg(long, value_name = "N", default_value_t = Precision::default().grid as u16, value_parser = clap::value_parser!(u16).range(1..=10_000), help_heading = "Precision")]
    grid: u16,
    /// How many outcomes stand in for continuous readings; refining scales it too
    #[arg(long, value_name = "N", default_value_t = Precision::default().resolution as u16, value_parser = clap::value_parser!(u16).range(2..=4096), help_heading = "Precision")]
    resolution: u16,
    /// Solve again for each value of a parameter of the model file, such as actions.inspect.cost
    #[arg(
        long,
        value_name = "PARAMETER",
        requires = "amounts",
        conflicts_with = "policy",
        help_heading = "Sweep"
    )]
    sweep: Option<String>,
    /// The values to give it, such as 1,2,5
    #[arg(long, value_delimiter = ',', allow_hyphen_values = true, help_heading = "Sweep")]
    values: Vec<f64>,
    /// Or amounts to add to it
    #[arg(
        long,
        value_name = "AMOUNTS",
        value_delimiter = ',',
        allow_hyphen_values = true,
        help_heading = "Sweep"
    )]
    add: Vec<f64>,
    /// Or factors to multiply it by
    #[arg(
        long,
        value_name = "FACTORS",
        value_delimiter = ',',
        allow_hyphen_values = true,
        help_heading = "Sweep"
    )]
    scale: Vec<f64>,
}

#[derive(Serialize)]
struct Sweep<'a> {
    parameter: &'a str,
    change: Change,
    rows: Vec<SweepRow>,
}

#[derive(Serialize)]
struct SweepRow {
    amount: f64,
    #[serde(flatten)]
    forecast: forecast::Forecast,
}

impl Forecast {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let model = self.source.model()?;
        let units = Units::of(&model);
        super::inputs::warn_of_samples(&model);
        let Some(parameter) = &self.sweep else {
            let forecast = self.answer(model)?;
            return Ok(if self.json {
                write_json(out, &forecast)
            } else {
                self.describe(out, &forecast, &units)
            }?);
        };
        let (change, amounts) =
            [(Change::Set, &self.values), (Change::Add, &self.add), (Change::Scale, &self.scale)]
                .into_iter()
                .find(|(_, amounts)| !amounts.is_empty())
                .context("--sweep needs --values, --add or --scale")?;
        ensure!(amounts.len() <= MOST_SWEPT, "a sweep takes at most {MOST_SWEPT} values");
        let models = variants(&self.source.model, parameter, change, amounts)
            .with_context(|| format!("cannot sweep `{}`", excerpt(parameter)))?;
        let row = |(model, &amount)| Ok(SweepRow { amount, forecast: self.answer(model)? });
        let sweep = Sweep {
            parameter,
            change,
            rows: models.into_iter().zip(amounts).map(row).collect::<Result<_>>()?,
        };
        Ok(if self.json { write_json(out, &sweep) } else { tabulate(out, &sweep, &units) }?)
    }

    fn answer(&self, model: std::sync::Arc<Model>) -> Result<forecast::Forecast> {
        let named = |names: &[String]| {
            (!names.is_empty())
                .then(|| Target::named(&model, names))
                .transpose()
                .map_err(Error::msg)
        };
        let question = Question {
            belief: self.belief.belief(&model)?,
            target: named(&self.target)?.unwrap_or_else(|| Target::failure(&model)),
            within: self.within,
            before: named(&self.before)?,
            again: self.again,
        };
        ensure!(
            !self.target.is_empty() || model.failure.contains(&true),
            "the model names no failure state; give --target"
        );
        if let Some(name) = &self.always {
            return Ok(forecast::forecast(
                Conduct::Always(model.plain(), constant_action(&model, name)?),
                &question,
            )?);
        }
        self.source.check_endless(&model)?;
        let precision = Precision {
            method: self.method,
            tolerance: self.tolerance,
            grid: self.grid.into(),
            resolution: self.resolution.into(),
        };
        let forecast = forecast::forecast(
            Conduct::Policy(&self.source.plain_policy(&model)?, precision),
            &question,
        )?;
        if self.method == Method::Beliefs
            && forecast.chain.difference.is_none_or(|change| change >= self.tolerance)
        {
            tracing::warn!(
                "the chain reached its largest size before the answers settled within --tolerance; \
                 lower --resolution, or check them with `simulate`"
            );
        }
        Ok(forecast)
    }

    fn describe(
        &self,
        out: &mut impl Write,
        forecast: &forecast::Forecast,
        units: &Units,
    ) -> io::Result<()> {
        let target = &forecast.target;
        let conduct = self
            .always
            .as_ref()
            .map_or("Under the policy".to_owned(), |name| format!("With {name} always"));
        match forecast.reach {
            Reach::Certain => writeln!(out, "{conduct}, `{target}` comes sooner or later.")?,
            Reach::Never => writeln!(out, "{conduct}, `{target}` is never reached.")?,
            Reach::Possible => writeln!(
                out,
                "{conduct}, `{target}` may never come: its probability is {}.",
                percent(forecast.probability)
            )?,
        }
        let mut rows = Vec::new();
        if forecast.reach != Reach::Never {
            let label = if forecast.reach == Reach::Certain {
                "mean time"
            } else {
                "mean time, if it comes"
            };
            let time = |time: Option<f64>| {
                time.map_or("too remote to compute".to_owned(), |time| units.time(time))
            };
            rows.push((label.to_owned(), time(forecast.mean_if_reached)));
            rows.push(("standard deviation".to_owned(), time(forecast.sd_if_reached)));
            for (share, quantile) in [(0.1, forecast.p10), (0.5, forecast.p50), (0.9, forecast.p90)]
            {
                let is_never = quantile.is_none() && share >= forecast.probability;
                rows.push((
                    format!("{} by", percent(share)),
                    if is_never { "never".to_owned() } else { time(quantile) },
                ));
            }
            rows.extend(
                self.within
                    .zip(forecast.within)
                    .map(|(time, p)| (format!("within {}", units.time(time)), percent(p))),
            );
            rows.extend(
                forecast
                    .before
                    .map(|p| (format!("before {}", self.before.join(" or ")), percent(p))),
            );
        }
        section(out, "", rows)?;

        let long_run = &forecast.long_run;
        let mut rows =
            vec![(format!("long run, per {}", units.one), number(long_run.cost_per_time))];
        if let Some(cost) = &forecast.discounted_cost {
            let skew = cost.skew.map_or(String::new(), |skew| format!(", skew {skew:.2}"));
            rows.push((
                "discounted".to_owned(),
                format!("{} (deviation {}{skew})", number(cost.mean), number(cost.sd)),
            ));
        }
        section(out, "\nCost (earnings are negative)\n", rows)?;
        let shares =
            largest(&long_run.states.0).map(|(name, share)| (name.clone(), percent(*share)));
        section(out, "\nShare of the time, in the long run\n", shares.collect())?;
        let rates = largest(&long_run.actions_per_time.0)
            .map(|(name, rate)| (name.clone(), units.time(1.0 / rate)));
        section(out, "\nMean time between actions, in the long run\n", rates.collect())?;
        structure(out, forecast)
    }
}

/// The largest few that occur at all, in the model's order.
fn largest(values: &[(String, f64)]) -> impl Iterator<Item = &(String, f64)> {
    let mut order: Vec<usize> = (0..values.len()).filter(|&index| values[index].1 > 0.0).collect();
    order.sort_by(|&a, &b| values[b].1.total_cmp(&values[a].1));
    order.truncate(MOST_ROWS);
    order.sort_unstable();
    order.into_iter().map(|index| &values[index])
}

fn section(out: &mut impl Write, heading: &str, rows: Vec<(String, String)>) -> io::Result<()> {
    let width = rows.iter().map(|(label, _)| label.chars().count()).max().unwrap_or(0);
    write!(out, "{heading}")?;
    rows.iter().try_for_each(|(label, value)| writeln!(out, "  {label:width$}  {value}"))
}

fn structure(out: &mut impl Write, forecast: &forecast::Forecast) -> io::Result<()> {
    let (structure, chain) = (&forecast.structure, &forecast.chain);
    writeln!(out)?;
    for class in structure.classes.iter().filter(|class| class.closed) {
        let chance = if structure.closed_classes > 1 {
            format!(" ({})", percent(class.probability))
        } else {
            String::new()
        };
        let cycle = class.period.filter(|&period| period > 1);
        let cycle =
            cycle.map_or(String::new(), |period| format!(", in cycles of {period} decisions"));
        writeln!(out, "It ends up{chance} in {}{cycle}.", listed(&class.states, "or"))?;
    }
    if !structure.transient_states.is_empty() {
        writeln!(out, "It leaves {} for good.", listed(&structure.transient_states, "and"))?;
    }
    write!(out, "The chain has {} states", chain.states)?;
    match chain.difference {
        _ if chain.method.is_none() => writeln!(out, ".")?,
        Some(0.0) => writeln!(out, ", and follows the belief exactly.")?,
        Some(share) => writeln!(
            out,
            ", and is about {} from the policy that follows the belief.",
            percent(share)
        )?,
        None => writeln!(
            out,
            ". Its distance from the policy that follows the belief was not measured."
        )?,
    }
    match chain
        .graph_difference
        .filter(|&share| chain.method == Some(Method::Beliefs) && share > 1e-9)
    {
        Some(share) => writeln!(out, "The policy graph alone would be off by {}.", percent(share)),
        None => Ok(()),
    }
}

fn tabulate(out: &mut impl Write, sweep: &Sweep<'_>, units: &Units) -> io::Result<()> {
    let sign = match sweep.change {
        Change::Set => "=",
        Change::Add => "+",
        Change::Scale => "×",
    };
    let cells = |SweepRow { amount, forecast }: &SweepRow| {
        let missing = match forecast.reach {
            Reach::Certain => "remote",
            Reach::Possible => "may never",
            Reach::Never => "never",
        };
        [
            (format!("{} {sign}", sweep.parameter), Some(amount.to_string())),
            (
                "discounted cost".to_owned(),
                forecast.discounted_cost.as_ref().map(|cost| number(cost.mean)),
            ),
            (format!("cost per {}", units.one), Some(number(forecast.long_run.cost_per_time))),
            (
                format!("time to {}", forecast.target),
                Some(forecast.mean.map_or(missing.to_owned(), |mean| units.time(mean))),
            ),
            ("within".to_owned(), forecast.within.map(percent)),
            ("before".to_owned(), forecast.before.map(percent)),
        ]
        .into_iter()
        .filter_map(|(heading, cell)| Some((heading, cell?)))
    };
    let headings =
        sweep.rows.iter().take(1).map(|row| cells(row).map(|(heading, _)| heading).collect());
    let rows = sweep.rows.iter().map(|row| cells(row).map(|(_, cell)| cell).collect());
    write_table(out, &headings.chain(rows).collect::<Vec<_>>())
}
