//! Condition monitoring that says when to maintain.
//!
//! Most people want the `wearwatch` command, which the README describes. As a library, the crate loads a model,
//! solves it, and gives advice:
//!
//! ```
//! use std::sync::Arc;
//! use wearwatch::{Model, SolveOptions, solve};
//!
//! let model = Arc::new(Model::load("config/models/inspected-component.toml")?);
//! let policy = solve(model, &SolveOptions::default()).policy;
//! assert_eq!(policy.advise(&[0.0, 0.0, 0.0, 1.0])?.action, "replace");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! docs/code.md maps the modules.

mod belief;
pub mod cli;
mod daemon;
mod evaluate;
mod file;
mod forecast;
mod ingest;
mod kmeans;
mod learn;
mod linear;
mod model;
mod monitor;
mod policy;
mod report;
mod solve;
mod sparse;
#[cfg(test)]
mod testing;
mod time;
mod words;

#[doc(hidden)]
pub use evaluate::Treadmill;
pub use file::FileError;
pub use model::Model;
pub use policy::{Advice, BeliefError, Policy};
pub use solve::{Solution, SolveOptions, Stop, solve};
