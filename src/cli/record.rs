//! `wearwatch record`, `withdraw`, `reset` and `retire`

use std::io::Write;

use anyhow::Result;
use clap::ArgGroup;
use serde_json::value::RawValue;
use serde_json::{Map, Value, json};

use super::assets::{advice, alerts};
use super::daemon_args::{AssetName, DaemonArgs};
use super::write_json;

#[derive(clap::Args)]
pub(super) struct Change {
    /// The asset, as FLEET/ASSET
    asset: AssetName,
    /// Print its new status as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    daemon: DaemonArgs,
}

impl Change {
    /// `done` is what a person is told.
    fn make(
        self,
        out: &mut impl Write,
        (method, rest): (&str, &str),
        body: &Value,
        done: &str,
    ) -> Result<()> {
        let status: Box<RawValue> =
            self.daemon.remote()?.send(method, &self.asset.route(rest), body)?;
        if self.json {
            return Ok(write_json(out, &status)?);
        }
        writeln!(out, "{}: {done}", self.asset)?;
        if rest != "retire" {
            let status = serde_json::from_str(status.get())?;
            let open = Some(alerts(&status)).filter(|open| !open.is_empty());
            writeln!(
                out,
                "  advice  {}\n  alerts  {}",
                advice(&status),
                open.as_deref().unwrap_or("none")
            )?;
        }
        Ok(())
    }

    pub(super) fn reset(self, out: &mut impl Write) -> Result<()> {
        self.make(out, ("POST", "reset"), &Value::Null, "its belief has started again")
    }

    pub(super) fn retire(self, out: &mut impl Write) -> Result<()> {
        self.make(
            out,
            ("POST", "retire"),
            &Value::Null,
            "retired. Its history is kept, and `wearwatch reset` brings it back",
        )
    }
}

#[derive(clap::Args)]
#[command(
    group(ArgGroup::new("event").args(["action", "done", "state", "age", "repairs"])),
    group(ArgGroup::new("anything").args(["action", "done", "state", "age", "repairs", "finding"]).required(true).multiple(true)),
)]
pub(super) struct Record {
    /// The work or the inspection that was begun
    #[arg(long)]
    action: Option<String>,
    /// The action that has ended
    #[arg(long, value_name = "ACTION")]
    done: Option<String>,
    /// The state that it is known to be in
    #[arg(long)]
    state: Option<String>,
    /// Its age, in the model's time units or like 400d
    #[arg(long)]
    age: Option<String>,
    /// How many repairs it has had
    #[arg(long, value_name = "COUNT")]
    repairs: Option<String>,
    /// What an inspection found; once for each sensor
    #[arg(long, value_name = "SENSOR=VALUE", value_parser = finding)]
    finding: Vec<(String, Value)>,
    /// When it happened, such as 2026-03-02T08:15 in the fleet's time zone [default: now]
    #[arg(long)]
    time: Option<String>,
    /// Anything else to keep with it, such as a work order's number
    #[arg(long, default_value = "", hide_default_value = true)]
    note: String,
    #[command(flatten)]
    change: Change,
}

fn finding(text: &str) -> Result<(String, Value), &'static str> {
    text.split_once('=')
        .map(|(sensor, value)| (sensor.to_owned(), value.into()))
        .ok_or("write it like finding=major")
}

impl Record {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let mut body =
            json!({"findings": Map::from_iter(self.finding), "note": self.note, "time": self.time});
        let events = [
            ("action", self.action),
            ("done", self.done),
            ("state", self.state),
            ("age", self.age),
            ("repairs", self.repairs),
        ];
        for (key, value) in events.into_iter().filter(|(_, value)| value.is_some()) {
            body[key] = value.into();
        }
        self.change.make(out, ("POST", "events"), &body, "recorded")
    }
}

#[derive(clap::Args)]
pub(super) struct Withdraw {
    #[command(flatten)]
    change: Change,
    /// The event's id, from `wearwatch events`
    #[arg(help_heading = None)]
    id: u64,
}

impl Withdraw {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        self.change.make(
            out,
            ("DELETE", &format!("events/{}", self.id)),
            &Value::Null,
            "the event is withdrawn",
        )
    }
}
