//! The tests that need more than Rust: `cargo test --test external`.
//!
//! `mosquitto::` needs that broker, and `reference::` the reference material in `../shared`.
//! They fail when those are missing.

#![cfg(unix)]
#![allow(clippy::unwrap_used)]

#[path = "../common/mod.rs"]
mod common;
mod mosquitto;
mod reference;
