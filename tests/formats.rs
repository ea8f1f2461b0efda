//! Files that a released version wrote must open whole for ever.
//!
//! `fixtures/format-1` holds a model, its policy, a store, and the statuses and the undelivered alert that it held.

#![cfg(unix)]

mod common;

use common::{Client, Daemon, Folder, free_port, json_lines, project_file};
use serde_json::{Value, json};

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(project_file("tests/fixtures/format-1").join(name)).expect("the fixture is there")
}

/// Whether `actual` has all that `expected` has. Later versions may add fields, and round differently.
fn holds(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (_, Value::Object(fields)) => fields.iter().all(|(key, value)| holds(&actual[key], value)),
        (Value::Array(a), Value::Array(b)) => {
            a.len() == b.len() && a.iter().zip(b).all(|(a, b)| holds(a, b))
        }
        _ => actual
            .as_f64()
            .zip(expected.as_f64())
            .map_or(actual == expected, |(a, b)| (a - b).abs() <= 1e-9 * b.abs()),
    }
}

#[test]
fn a_policy_of_format_1_still_matches_its_model() {
    let folder = Folder::new();
    let [model, policy] =
        ["motor.toml", "motor.json"].map(|name| folder.write(name, fixture(name)));
    assert_eq!(
        json_lines(&["advise", &model, "--policy", &policy, "--belief", "bad"])[0]["action"],
        "replace"
    );
}

#[test]
fn a_store_of_format_1_opens_whole() {
    let port = free_port();
    let mut daemon = Daemon::new(&format!("url = 'mqtt://127.0.0.1:{port}'"), "");
    std::fs::create_dir(daemon.folder.path("state")).expect("the folder is new");
    for name in ["motor.toml", "motor.json", "state/format", "state/wearwatch.redb"] {
        daemon.folder.write(name, fixture(name));
    }
    // With no broker yet, nothing ages and the alert waits.
    daemon.spawn(&[]);
    daemon.await_metric("wearwatch_outbox_alerts 1");
    let expected: Value = serde_json::from_slice(&fixture("assets.json")).expect("it is JSON");
    let actual = daemon.json("/api/v1/assets");
    assert!(holds(&actual, &expected), "{actual}");
    daemon.kill();

    // Another daemon's embedded broker serves as the plant's.
    let mut host = Daemon::new(
        &format!("listen = '127.0.0.1:{port}'\nclient_id = 'host'\nprefix = 'host'"),
        "",
    );
    host.start();
    let plant = Client::subscribed(port, "wearwatch/motors/+/alert");
    daemon.start();
    assert!(holds(
        &plant.next(),
        &serde_json::from_slice(&fixture("alert.json")).expect("it is JSON")
    ));
    plant.publish("plant/pooling", &json!({"time": 1_710_000_020, "heat": 58}));
    daemon.await_metric(r#"wearwatch_messages_dropped_total{fleet="motors",reason="repeat"} 1"#);
}
