//! The tests that need more than Rust: `cargo test --test external`.
//!
//! `reference::` needs the reference material in `../shared`, and the others Mosquitto; `secure::` also needs openssl,
//! and `sparkplug::` the Python that `.ci/run` sets up. They fail when those are missing.
//! `monitoring::` needs that Python too, and Prometheus and Alertmanager. `faults::` needs strace, and the right to mount.

#![cfg(unix)]
#![allow(clippy::unwrap_used)]

#[path = "../common/mod.rs"]
mod common;
mod faults;
mod files;
mod monitoring;
mod mosquitto;
mod reference;
mod secure;
mod sparkplug;
