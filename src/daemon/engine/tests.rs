//! The engine's invariants, with a store that can be made to fail and no network.

use std::collections::BTreeMap;

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::*;
use crate::daemon::Config;
use crate::daemon::clock::SavedClocks;
use crate::daemon::fleet::Fleet;
use crate::daemon::link::Delivery;
use crate::daemon::store::Letter;
use crate::testing::{MOTOR, rough_policy};
use crate::time::Stamp;

const TODAY: Stamp = Stamp::from_unix_seconds(1_800_000_000);

#[derive(Default)]
struct Memory {
    letters: BTreeMap<u64, Letter>,
    commits: usize,
    full: bool,
}

impl Storage for Memory {
    fn commit(&mut self, batch: &Batch) -> Result<()> {
        anyhow::ensure!(!self.full, "no space left");
        self.letters.extend(batch.letters.iter().cloned());
        self.letters.retain(|number, _| !batch.delivered.contains(number));
        self.commits += 1;
        Ok(())
    }

    fn letters(&self, from: u64, most: usize) -> Result<Vec<(u64, Letter)>> {
        Ok(self
            .letters
            .range(from..)
            .take(most)
            .map(|(&number, letter)| (number, letter.clone()))
            .collect())
    }
}

struct Bench {
    engine: Engine<Memory>,
    commands: UnboundedReceiver<Command>,
    seconds: i64,
}

impl Bench {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("m.toml"), MOTOR).unwrap();
        std::fs::write(
            folder.path().join("c.toml"),
            "[fleets.f]\nmodel = 'm.toml'\ntopic = 'plant/{asset}'\nmax_assets = 50",
        )
        .unwrap();
        let fleet = Fleet::new(
            Config::load(&folder.path().join("c.toml"), []).unwrap().fleets.remove(0),
            rough_policy(MOTOR),
        );
        let clocks =
            Clocks::new(SavedClocks::default(), Reading { wall: TODAY, uptime: Span::ZERO });
        let engine = Engine::new(
            Arc::new(Shared::new(vec![fleet], 10, String::new())),
            Memory::default(),
            clocks,
            Router::new(Some(Span::seconds(30))),
            Outbox::new(0, 0),
        );
        let mut bench = Self { engine, commands: unbounded_channel().1, seconds: 0 };
        bench.connect();
        bench
    }

    fn connect(&mut self) {
        let (link, commands) = unbounded_channel();
        self.commands = commands;
        [Input::Lost, Input::Connected(Link(link)), Input::Subscribed]
            .into_iter()
            .for_each(|input| self.engine.handle(input));
    }

    fn deliver(&mut self, packet: u16, topic: &str, payload: &str) {
        let (topic, payload) = (topic.to_owned(), Some(payload.to_owned().into()));
        let ticket = Some(Ticket { packet, exactly_once: false });
        self.engine.handle(Input::Message(Delivery {
            topic,
            payload,
            retained: false,
            arrived: TODAY,
            ticket,
            _room: None,
        }));
    }

    /// One turn of the driver, `seconds` later. Returns what was sent, as "ack 1", "alert 0" or "status".
    fn turn(&mut self, seconds: i64) -> Vec<String> {
        self.seconds += seconds;
        self.engine.advance(Reading { wall: TODAY, uptime: Span::seconds(self.seconds) }, false);
        self.engine.review();
        if self.engine.commit(false).is_ok() {
            self.engine.release().unwrap();
        }
        let describe = |command| match command {
            Command::Acknowledge(ticket) => format!("ack {}", ticket.packet),
            Command::Alert(number, _) => format!("alert {number}"),
            Command::Status { .. } => "status".to_owned(),
            Command::Request { topic, .. } => topic,
            Command::Close => "close".to_owned(),
        };
        std::iter::from_fn(|| self.commands.try_recv().ok()).map(describe).collect()
    }
}

const BAD: &str = r#"{"state": "bad"}"#;

#[test]
fn nothing_leaves_before_it_is_durable() {
    let mut bench = Bench::new();
    bench.engine.store.full = true;
    bench.deliver(7, "wearwatch/f/a/event", BAD);
    bench.deliver(3, "plant/a", "garbage");
    assert!(bench.turn(0).is_empty());
    bench.engine.store.full = false;
    assert_eq!(bench.turn(0), ["ack 7", "ack 3", "alert 0", "status"]);
}

#[test]
fn a_dead_connection_takes_its_acknowledgements_and_leaves_its_alerts() {
    let mut bench = Bench::new();
    bench.deliver(1, "wearwatch/f/a/event", BAD);
    bench.turn(0);
    bench.deliver(2, "plant/a", r#"{"heat": 70}"#);
    bench.connect();
    assert_eq!(bench.turn(0), ["alert 0", "status"]);
    bench.engine.handle(Input::Answer { letter: 0, refusal: None });
    bench.turn(0);
    assert!(bench.engine.store.letters.is_empty());
}

#[test]
fn alerts_keep_to_their_window_and_a_refused_one_comes_again() {
    let mut bench = Bench::new();
    (0..20).for_each(|asset| bench.deliver(asset + 1, &format!("wearwatch/f/{asset}/event"), BAD));
    let alerts = |sent: Vec<String>| {
        sent.into_iter().filter(|command| command.starts_with("alert")).collect::<Vec<_>>()
    };
    assert_eq!(alerts(bench.turn(0)).len(), 16);
    (0..16).for_each(|letter| {
        bench.engine.handle(Input::Answer { letter, refusal: (letter == 3).then(String::new) })
    });
    assert_eq!(alerts(bench.turn(0)), ["alert 16", "alert 17", "alert 18", "alert 19"]);
    (16..20).for_each(|letter| bench.engine.handle(Input::Answer { letter, refusal: None }));
    assert!(alerts(bench.turn(29)).is_empty());
    assert_eq!(alerts(bench.turn(1)), ["alert 3"]);
}

#[test]
fn a_routine_status_waits_for_its_interval_and_is_not_forgotten() {
    let mut bench = Bench::new();
    bench.deliver(1, "plant/a", r#"{"heat": 50}"#);
    assert_eq!(bench.turn(0), ["ack 1", "status"]);
    bench.deliver(2, "plant/a", r#"{"heat": 50}"#);
    assert_eq!(bench.turn(4), ["ack 2"]);
    assert_eq!(bench.turn(1), ["status"]);
}

#[test]
fn time_counts_only_once_the_backlog_is_in_and_costs_no_writes() {
    let mut bench = Bench::new();
    for packet in 1..100 {
        bench.deliver(packet, "plant/a", r#"{"heat": 50}"#);
        bench.turn(1);
    }
    assert_eq!(bench.engine.clocks.now().watched, Span::ZERO);
    bench.engine.handle(Input::CaughtUp);
    let commits = bench.engine.store.commits;
    assert_eq!(bench.turn(60), ["status"]);
    bench.engine.handle(Input::Lost);
    bench.turn(600);
    assert_eq!(
        (bench.engine.clocks.now().watched, bench.engine.store.commits),
        (Span::seconds(60), commits)
    );
}

#[test]
fn assets_past_the_limit_are_counted_and_not_kept() {
    let mut bench = Bench::new();
    (0..60)
        .for_each(|asset| bench.deliver(asset + 1, &format!("plant/{asset}"), r#"{"heat": 50}"#));
    let shared = &bench.engine.shared;
    assert_eq!(shared.fleets[0].assets.read().len(), 50);
    assert_eq!(
        shared.metrics.fleets[0].dropped[crate::ingest::Reason::AssetLimit as usize].get(),
        10
    );
    assert_eq!(
        crate::daemon::metrics::render(shared).matches("wearwatch_open_alerts{").count(),
        10
    );
}

#[test]
fn setting_the_gateways_clock_does_not_age_the_assets_that_it_started() {
    let mut bench = Bench::new();
    bench.deliver(1, "plant/a", r#"{"heat": 50}"#);
    let belief = |bench: &Bench| {
        bench.engine.shared.fleets[0].with_asset(0, |_, asset| asset.belief().to_vec())
    };
    let (before, true_time) = (belief(&bench), TODAY + Span::seconds(200 * 86_400));
    bench.engine.advance(Reading { wall: true_time, uptime: Span::seconds(5) }, false);
    bench.engine.take_in(&Delivery {
        topic: "plant/a".to_owned(),
        payload: Some(r#"{"heat": 50}"#.into()),
        retained: false,
        arrived: true_time,
        ticket: None,
        _room: None,
    });
    assert_eq!(belief(&bench), before);
    assert_eq!(bench.engine.shared.fleets[0].with_asset(0, |_, asset| asset.time()), true_time);
}
