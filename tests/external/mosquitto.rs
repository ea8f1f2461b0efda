//! The daemon against a real broker, in both protocol versions.

use std::collections::BTreeSet;
use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::{Value, json};

use crate::common::{Client, Daemon, Folder, Process, eventually, free_port, get, json_lines};

const ORIGIN: i64 = 1_710_000_000;
pub(crate) const VERSIONS: [&str; 2] = ["3.1.1", "5"];

pub(crate) struct Mosquitto {
    pub(crate) folder: Folder,
    pub(crate) port: u16,
    process: Option<Process>,
}

impl Mosquitto {
    pub(crate) fn start() -> Self {
        Self::with(|_| "allow_anonymous true".to_owned())
    }

    pub(crate) fn with(settings: impl Fn(&Folder) -> String) -> Self {
        let mut broker = Self { folder: Folder::new(), port: free_port(), process: None };
        // Started by root, it would otherwise become a user who cannot read this folder.
        let common = format!(
            "listener {} 127.0.0.1\nuser root\nset_tcp_nodelay true\nmax_queued_messages 0",
            broker.port
        );
        broker.folder.write("mosquitto.conf", format!("{common}\n{}\n", settings(&broker.folder)));
        broker.restart();
        broker
    }

    /// It keeps nothing on disk, so it forgets every session.
    fn restart(&mut self) {
        self.process = None;
        let spawn = |program| {
            Command::new(program)
                .args(["-c", &self.folder.path("mosquitto.conf")])
                .stderr(Stdio::null())
                .spawn()
        };
        let child = spawn("mosquitto")
            .or_else(|_| spawn("/usr/sbin/mosquitto"))
            .expect("these tests need Mosquitto installed");
        self.process = Some(Process(child));
        eventually("Mosquitto", || TcpStream::connect(("127.0.0.1", self.port)).ok());
    }

    pub(crate) fn daemon(&self, version: &str, more: &str) -> Daemon {
        Daemon::new(&format!("url = 'mqtt://127.0.0.1:{}'\nversion = '{version}'", self.port), more)
    }
}

#[test]
fn across_kills_every_reading_counts_once_and_no_alert_is_lost() {
    for version in VERSIONS {
        let broker = Mosquitto::start();
        let mut daemon = broker.daemon(version, "");
        // By reading, so that the time that the restarts take raises no alert of its own.
        daemon.set_model(
            &std::fs::read_to_string(daemon.folder.path("motor.toml"))
                .unwrap()
                .replace("\"clock\"", "\"reading\""),
        );
        daemon.start();
        let (plant, pager) =
            (Client::new(broker.port), Client::subscribed(broker.port, "wearwatch/motors/+/alert"));
        let mut history = "asset,time,heat,event\n".to_owned();
        for step in 0..1500 {
            let (asset, minute) = (step % 5, step / 5);
            let (time, heat, replaced) =
                (ORIGIN + 60 * minute, 48 + minute % 20 + asset, minute % 20 == 19);
            plant.publish(&format!("plant/m-{asset}"), &json!({"time": time, "heat": heat}));
            if replaced {
                plant.publish(
                    &format!("wearwatch/motors/m-{asset}/event"),
                    &json!({"time": time, "action": "replace"}),
                );
            }
            history +=
                &format!("m-{asset},{time},{heat},{}\n", if replaced { "replace" } else { "" });
            match step % 150 {
                70 => daemon.kill(),
                110 => daemon.start(),
                _ => {}
            }
        }
        let files = ["motor.toml", "motor.json"].map(|name| daemon.folder.path(name));
        let history = daemon.folder.write("history.csv", history);
        let replay = ["replay", &files[0], &history, "--policy", &files[1], "--fleet", "motors"];
        let expected: BTreeSet<String> = json_lines(&[&replay[..], &["--alerts"]].concat())
            .iter()
            .map(Value::to_string)
            .collect();
        assert!(expected.len() >= 100);
        let mut received = BTreeSet::new();
        while received.len() < expected.len() {
            received.insert(pager.next().to_string());
        }
        assert_eq!(received, expected);
        for status in &json_lines(&replay)[1495..] {
            assert_eq!(
                &daemon.settled(&format!("motors/{}", status["asset"].as_str().unwrap()), 300),
                status
            );
        }
    }
}

#[test]
fn the_broker_says_when_the_daemon_is_gone() {
    for version in VERSIONS {
        let broker = Mosquitto::start();
        let mut daemon = broker.daemon(version, "");
        let watcher = Client::subscribed(broker.port, "wearwatch/daemon/wearwatch");
        for end in [Daemon::kill, Daemon::stop] {
            daemon.start();
            assert_eq!(watcher.next()["status"], "online");
            end(&mut daemon);
            assert_eq!(watcher.next()["status"], "offline");
        }
        assert_eq!(
            Client::subscribed(broker.port, "wearwatch/daemon/+").next()["status"],
            "offline"
        );
    }
}

#[test]
fn a_broker_that_forgot_us_gets_the_subscription_and_the_statuses_again() {
    for version in VERSIONS {
        let mut broker = Mosquitto::start();
        let mut daemon = broker.daemon(version, "");
        daemon.start();
        Client::new(broker.port).publish("plant/m-1", &json!({"time": ORIGIN, "heat": 50}));
        let status = daemon.settled("motors/m-1", 1);
        broker.process = None;
        eventually("/readyz to fail", || {
            get(daemon.http, "/readyz").filter(|(code, _)| *code == 503)
        });
        broker.restart();
        daemon.await_ready();
        let plant = Client::subscribed(broker.port, "wearwatch/motors/m-1/status");
        assert_eq!(plant.next(), status);
        plant.publish("plant/m-1", &json!({"time": ORIGIN + 1, "heat": 50}));
        daemon.settled("motors/m-1", 2);
    }
}

#[test]
fn retained_messages_count_once_and_a_huge_one_breaks_nothing() {
    for version in VERSIONS {
        let broker = Mosquitto::start();
        let plant = Client::new(broker.port);
        plant.send("plant/huge", vec![b'x'; 5 << 20], true);
        plant.send("plant/m-1", r#"{"heat": 50}"#, true);
        let mut daemon = broker.daemon(version, "");
        for marker in 1..=3 {
            daemon.start();
            plant.publish("plant/marker", &json!({"time": ORIGIN + marker, "heat": 50}));
            daemon.settled("motors/marker", marker as usize);
            daemon.settled("motors/m-1", 1);
            daemon.await_metric("wearwatch_mqtt_connections_total 1");
            daemon.stop();
        }
    }
}

#[test]
fn a_changed_topic_replaces_the_old_one_in_an_existing_session() {
    for version in VERSIONS {
        let broker = Mosquitto::start();
        let mut daemon = broker.daemon(version, "");
        daemon.start();
        daemon.stop();
        daemon.folder.write(
            "wearwatch.toml",
            std::fs::read_to_string(daemon.config()).unwrap().replace("plant/", "+/"),
        );
        daemon.start();
        let plant = Client::new(broker.port);
        ["plant/m-1", "site/m-2"]
            .iter()
            .for_each(|topic| plant.publish(topic, &json!({"heat": 50})));
        daemon.settled("motors/m-2", 1);
        daemon.settled("motors/m-1", 1);
    }
}

#[test]
fn a_source_added_later_is_subscribed_and_each_of_its_retained_sensors_counts_once() {
    for version in VERSIONS {
        let broker = Mosquitto::start();
        let plant = Client::new(broker.port);
        plant.send("raw/m-1/heat", "50", true);
        plant.send("raw/m-1/shake", "1.2", true);
        let mut daemon = broker.daemon(version, "");
        daemon.start();
        daemon.stop();
        let config = std::fs::read_to_string(daemon.config()).unwrap();
        daemon
            .folder
            .write("wearwatch.toml", config + "sources.bare.topic = 'raw/{asset}/{sensor}'");
        for marker in 1..=2 {
            daemon.start();
            plant.send("raw/marker/heat", "50", false);
            daemon.settled("motors/marker", marker);
            daemon.settled("motors/m-1", 2);
            daemon.stop();
        }
        assert_eq!(daemon.log().matches("session_present=true").count(), 2);
    }
}

#[test]
fn probe_leaves_the_daemons_backlog_alone() {
    for version in VERSIONS {
        let broker = Mosquitto::start();
        let mut daemon = broker.daemon(version, "");
        daemon.start();
        daemon.stop();
        let plant = Client::new(broker.port);
        plant.publish("plant/m-1", &json!({"heat": 50}));
        plant.send("plant/m-2", r#"{"heat": 51}"#, true);
        assert_eq!(
            json_lines(&["probe", "-c", &daemon.config(), "--count", "1", "--for", "90s"])[0]["asset"],
            "m-2"
        );
        daemon.start();
        daemon.settled("motors/m-1", 1);
    }
}
