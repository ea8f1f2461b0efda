//! `wearwatch check`

use std::io::Write;

use anyhow::Result;
use serde_json::json;

use super::{ConfigArg, write_json};
use crate::daemon::Broker;

#[derive(clap::Args)]
pub(super) struct Check {
    #[command(flatten)]
    config: ConfigArg,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Check {
    pub(super) fn run(self, out: &mut impl Write) -> Result<()> {
        let config = self.config.load()?;
        let broker = match &config.mqtt.broker {
            Broker::Remote { host, port, .. } if config.mqtt.tls.is_some() => {
                format!("mqtts://{host}:{port}")
            }
            Broker::Remote { host, port, .. } => format!("mqtt://{host}:{port}"),
            Broker::Embedded { listen, .. } => format!("embedded, on {listen}"),
        };
        if self.json {
            let fleets = config.fleets.iter().map(|f| json!({"name": f.name, "model": f.model.name, "fingerprint": f.model.fingerprint}));
            return Ok(write_json(
                out,
                &json!({"valid": true, "broker": broker, "fleets": fleets.collect::<Vec<_>>()}),
            )?);
        }
        writeln!(out, "broker  {broker}, as `{}`", config.mqtt.client_id)?;
        let access = match (&config.http.token, config.http.public) {
            (Some(_), true) => "anyone reads, and changes need the token",
            (Some(_), false) => "everything needs the token",
            (None, _) if config.http.listen.ip().is_loopback() => "for this machine only",
            (None, _) => "anyone reads, and nothing can be changed",
        };
        writeln!(out, "http    {}; {access}", config.http.listen)?;
        for receiver in &config.receivers {
            let kind = if receiver.is_alertmanager { "Alertmanager" } else { "a webhook" };
            writeln!(out, "alerts  {}: {kind} at {}", receiver.name, receiver.host())?;
        }
        let backups = config.store.backup_interval.map_or("no backups".to_owned(), |every| {
            let every = crate::time::Span::from(every).spelled();
            format!("backed up every {every} to {}", config.store.backups.display())
        });
        writeln!(out, "store   {}; {backups}", config.store.path.display())?;
        for fleet in &config.fleets {
            let model = &fleet.model;
            writeln!(out, "\nfleet {}", fleet.name)?;
            writeln!(
                out,
                "  model     {}: {} states, {} actions",
                model.name,
                model.states.len(),
                model.actions.len()
            )?;
            writeln!(
                out,
                "  policy    {}",
                if fleet.policy.is_some() {
                    "matches the model"
                } else {
                    "solved at start, then cached"
                }
            )?;
            for source in &fleet.sources {
                let fields: Vec<&str> =
                    source.fields.iter().map(|(name, _)| name.as_str()).collect();
                let (filter, format) = (source.topic.filter(), source.preset.name);
                writeln!(out, "  source    {filter} as {format}, with {}", fields.join(", "))?;
            }
            writeln!(out, "  events    {}", fleet.events.filter())?;
        }
        Ok(writeln!(out, "\nThe configuration is valid.")?)
    }
}
