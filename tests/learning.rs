//! From a CSV to a running daemon, as docs/walkthrough.md goes.

#![cfg(unix)]

mod common;

use common::{Client, Daemon, Folder, free_port, json_lines, project_file};
use serde_json::json;

const COSTS: [&str; 4] = ["--preventive-cost", "1200", "--failure-cost", "9000"];

fn simulated(folder: &Folder) -> String {
    let (pump, history) =
        (project_file("config/models/pump.toml"), folder.write("history.csv", ""));
    let options =
        ["--always", "keep-running", "--runs", "30", "--length", "300", "--history", &history];
    json_lines(&[&["simulate", pump.to_str().expect("the path is text")], &options[..]].concat());
    history
}

#[test]
fn a_fitted_model_is_solved_backtested_reported_and_run() {
    let port = free_port();
    let mut daemon = Daemon::new(&format!("listen = '127.0.0.1:{port}'"), "");
    let folder = &daemon.folder;
    let [model, policy, result, page] =
        ["motor.toml", "motor.json", "b.json", "r.html"].map(|name| folder.write(name, ""));
    let history = simulated(folder);
    let fitted =
        &json_lines(&[&["fit", &history, "-o", &model, "--states", "16"], &COSTS[..]].concat())[0];
    assert!(
        fitted["candidates"].as_array().is_some_and(|all| all.len() > 3)
            && fitted["chosen"]["aic"].is_f64()
    );
    assert_eq!(
        json_lines(&["solve", &model, "-o", &policy, "--history", &history])[0]["method"],
        "renewal"
    );

    let tested = &json_lines(
        &[&["backtest", &history, "--model", &model, "-o", &result], &COSTS[..]].concat(),
    )[0];
    assert!(tested["strategies"][1]["model_saves"]["low"].as_f64() > Some(0.5), "{tested}");
    json_lines(&[
        "report",
        &model,
        "--policy",
        &policy,
        "--backtest",
        &result,
        "--runs",
        "30",
        "--length",
        "300",
        "-o",
        &page,
    ]);
    assert!(std::fs::read_to_string(&page).expect("it was written").contains("running to failure"));

    daemon.start();
    let plant = Client::subscribed(port, "wearwatch/motors/+/alert");
    for day in 0..40 {
        let (vibration, temperature) = if day < 30 { (2.0, 55) } else { (6.0, 68) };
        plant.publish("plant/p-1", &json!({"time": 1_710_000_000 + day * 86_400, "vibration": vibration, "temperature": temperature}));
    }
    let alert = plant.next();
    assert_eq!((&alert["action"], &alert["status"]), (&json!("replace"), &json!("firing")));
    assert!(alert["time"].as_str() >= Some("2024-04-08"), "{alert}");
}
