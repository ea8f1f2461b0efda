//! Numbers, times and lists as people say them.

use crate::evaluate::{Estimate, Outcome};
use crate::model::{Model, Objective};

const MOST_LISTED: usize = 8;

/// Four significant digits, or all the whole ones, without trailing zeros.
pub(crate) fn number(value: f64) -> String {
    rounded(value, 4)
}

pub(crate) fn rounded(value: f64, digits: i32) -> String {
    if value != 0.0 && !(1e-6..1e12).contains(&value.abs()) {
        return format!("{value:.1e}");
    }
    let text = format!("{:.*}", decimals(value, digits), value + 0.0);
    if text.contains('.') {
        text.trim_end_matches('0').trim_end_matches('.').to_owned()
    } else {
        text
    }
}

fn decimals(value: f64, digits: i32) -> usize {
    if value == 0.0 {
        0
    } else {
        (digits - 1 - value.abs().log10().floor() as i32).clamp(0, 12) as usize
    }
}

/// What is not certain never shows as 100%.
pub(crate) fn percent(share: f64) -> String {
    if (0.9995..1.0 - 1e-12).contains(&share) {
        "over 99.9%".to_owned()
    } else {
        format!("{}%", rounded(100.0 * share, 3))
    }
}

/// Times `scale`, to the digits that its error allows.
pub(crate) fn estimate(Estimate { mean, se }: Estimate, scale: f64) -> String {
    if se <= 1e-9 * mean.abs() {
        return number(mean * scale);
    }
    format!("{:.2$} ± {:.2$}", mean * scale, se * scale, decimals(se * scale, 2))
}

/// "a, b or c". A long list is cut short.
pub(crate) fn listed(names: &[String], joint: &str) -> String {
    match names {
        [] => String::new(),
        [only] => only.clone(),
        _ if names.len() > MOST_LISTED => {
            format!("{} {joint} {} more", names[..3].join(", "), names.len() - 3)
        }
        [first @ .., last] => format!("{} {joint} {last}", first.join(", ")),
    }
}

/// "1 life" or "3 lives".
pub(crate) fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}

/// A model's time unit, by name.
pub(crate) struct Units {
    /// Such as "day", or "6 hours".
    pub(crate) one: String,
    /// The calendar unit that times are given in, and how many of it make one time unit.
    pub(crate) calendar: &'static str,
    pub(crate) scale: f64,
}

impl Units {
    pub(crate) fn of(model: &Model) -> Self {
        Self::named(model.time_unit)
    }

    pub(crate) fn named(time_unit: crate::time::Span) -> Self {
        const CALENDAR: [(f64, &str); 5] = [
            (365.0 * 86_400.0, "year"),
            (7.0 * 86_400.0, "week"),
            (86_400.0, "day"),
            (3600.0, "hour"),
            (60.0, "minute"),
        ];
        let seconds = time_unit.as_seconds();
        let (size, calendar) =
            CALENDAR.into_iter().find(|(size, _)| seconds % size == 0.0).unwrap_or((1.0, "second"));
        let scale = seconds / size;
        let one = if scale == 1.0 {
            calendar.to_owned()
        } else {
            format!("{} {calendar}s", number(scale))
        };
        Self { one, calendar, scale }
    }

    pub(crate) fn time(&self, time: f64) -> String {
        self.counted(number(time * self.scale))
    }

    pub(crate) fn roughly(&self, time: f64) -> String {
        let amount = time * self.scale;
        let grain = 10_f64.powf(amount.log10().floor() - 2.0);
        self.counted(rounded(
            if amount < 1000.0 { amount } else { (amount / grain).round() * grain },
            2,
        ))
    }

    fn counted(&self, amount: String) -> String {
        format!("{amount} {}{}", self.calendar, if amount == "1" { "" } else { "s" })
    }

    pub(crate) fn cost_measure(&self, objective: Objective) -> String {
        match objective {
            Objective::Discounted { .. } => "discounted cost".to_owned(),
            Objective::Finite { .. } => "cost to the horizon".to_owned(),
            Objective::Average => format!("cost per {}", self.one),
        }
    }

    pub(crate) fn strategy(&self, outcome: &Outcome) -> String {
        match outcome.age {
            Some(age) => format!("{} ({})", outcome.title(), self.time(age)),
            None if outcome.name == "fixed_age" => format!("{} (none pays)", outcome.title()),
            None => outcome.title().to_owned(),
        }
    }
}
