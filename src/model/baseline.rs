//! An asset's own healthy level, against which its readings are judged.

use super::{Position, Previous};

/// A level further than this many spreads from the usual one is wear or a fault, and only this much of it is excused.
const MOST_SPREADS: f64 = 4.0;

/// On the axis of a sensor of one number.
#[derive(Debug, Clone)]
pub(crate) struct Baseline {
    /// The mean and the standard deviation of the level, between assets.
    pub(crate) usual: f64,
    pub(crate) spread: f64,
    /// By state: how much of an asset's difference from `usual` still shows.
    pub(crate) share: Vec<f64>,
}

impl Baseline {
    /// How far an asset's `level` is from the usual one. An unknown level could be any asset's.
    pub(crate) fn offset(&self, level: Option<Position>) -> Position {
        let (limit, prior) = (MOST_SPREADS * self.spread, self.spread.powi(2));
        match level {
            Some(Position { value, doubt }) if doubt < prior || doubt == 0.0 => {
                Position { value: (value - self.usual).clamp(-limit, limit), doubt }
            }
            _ => Position { value: 0.0, doubt: prior },
        }
    }
}

/// What is known of one asset apart from its state.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Own<'a> {
    /// By channel: its mean value when it was new, if that was seen. `None` for a typical asset.
    pub(crate) healthy: Option<&'a [Option<f64>]>,
    /// `None` for a typical asset, which has a usual previous reading.
    pub(crate) previous: Option<&'a Previous>,
}
