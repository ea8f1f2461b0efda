//! The daemon against a real broker, in both protocol versions.

use std::net::TcpStream;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::common::{Client, Daemon, Folder, ORIGIN, Process, eventually, free_port, json_lines};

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

    pub(crate) fn signal(&self, name: &str) {
        self.process.as_ref().unwrap().signal(name);
    }

    pub(crate) fn stop(&mut self) {
        self.signal("TERM");
        self.process.take().unwrap().wait();
    }

    /// Without `persistence`, it forgets every session.
    pub(crate) fn restart(&mut self) {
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
