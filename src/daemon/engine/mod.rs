//! From the broker's messages to durable state, and only then to acknowledgements and publications.
//!
//! Invariants:
//! - Nothing is acknowledged or published until the commit that holds its effect has returned.
//! - An asset's record and the alerts that it raised are in the same commit.
//! - Acknowledgements go out in the order of arrival, on the connection that brought the messages.
//!
//! The engine reads no clock and has no thread; `driver` gives it both.

mod driver;
mod intake;
mod outbox;
mod statuses;
#[cfg(test)]
mod tests;
mod throttle;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
pub(super) use driver::drive;
pub(super) use outbox::Outbox;
use statuses::Statuses;
use throttle::Throttle;
use tracing::info;

use super::Shared;
use super::clock::{Clocks, Reading};
use super::link::{Command, Input, Link, Ticket};
use super::router::Router;
use super::store::{Batch, Storage};
use crate::monitor::{Asset, Receipt};
use crate::time::Span;

/// How often silent assets are looked at.
const REVIEW_EVERY: Span = Span::nanos(500_000_000);
/// With no other reason to write, watched time is saved this often, so that silent assets age through a crash.
const SAVE_CLOCKS_EVERY: Span = Span::seconds(3600);
/// If the marker that ends the backlog never comes, this much quiet says the same.
const QUIET_MEANS_CAUGHT_UP: Span = Span::seconds(2);

/// An asset's fleet and its position there.
type Place = (usize, usize);

pub(super) struct Engine<S> {
    shared: Arc<Shared>,
    store: S,
    clocks: Clocks,
    router: Router,
    connection: Option<Connection>,
    /// Assets changed since the last commit.
    unsaved: BTreeSet<Place>,
    outbox: Outbox,
    statuses: Statuses,
    throttle: Throttle,
    saved_watched: Span,
    next_review: Span,
}

struct Connection {
    link: Link,
    subscribed: bool,
    caught_up: bool,
    /// The uptime at the last sign of a backlog.
    busy_at: Span,
    tickets: Vec<Ticket>,
}

impl<S: Storage> Engine<S> {
    pub(super) fn new(
        shared: Arc<Shared>,
        store: S,
        clocks: Clocks,
        router: Router,
        outbox: Outbox,
    ) -> Self {
        Self {
            statuses: Statuses::new(shared.fleets.len()),
            saved_watched: clocks.saved().watched,
            shared,
            store,
            clocks,
            router,
            connection: None,
            unsaved: BTreeSet::new(),
            outbox,
            throttle: Throttle::default(),
            next_review: Span::ZERO,
        }
    }

    /// Lets time pass. It does not count as watched if we were `behind`, with messages waiting all the while.
    fn advance(&mut self, reading: Reading, behind: bool) {
        let watching =
            self.connection.as_ref().is_some_and(|c| c.subscribed && c.caught_up) && !behind;
        if self.clocks.is_set_forward(reading) {
            self.doubt_local_clock();
        }
        self.clocks.advance(reading, watching);
        if let Some(connection) =
            self.connection.as_mut().filter(|connection| connection.subscribed)
        {
            connection.caught_up |= reading.uptime - connection.busy_at >= QUIET_MEANS_CAUGHT_UP;
        }
    }

    fn doubt_local_clock(&mut self) {
        info!("the system clock has been set forward");
        for (index, fleet) in self.shared.fleets.iter().enumerate() {
            for (position, asset) in fleet.assets.write().values_mut().enumerate() {
                self.unsaved.extend(asset.doubt_local_clock().then_some((index, position)));
            }
        }
    }

    fn handle(&mut self, input: Input) {
        let uptime = self.clocks.uptime();
        match (input, &mut self.connection) {
            (Input::Connected(link), _) => {
                self.connection = Some(Connection {
                    link,
                    subscribed: false,
                    caught_up: false,
                    busy_at: uptime,
                    tickets: Vec::new(),
                });
                self.outbox.rewind();
                self.router.sparkplug.doubt_all();
                // The broker may have lost its retained messages, or missed our last ones.
                self.statuses.publish_all(&self.shared.fleets, uptime);
            }
            (Input::Subscribed, Some(connection)) => {
                (connection.subscribed, connection.busy_at) = (true, uptime)
            }
            (Input::CaughtUp, Some(connection)) => connection.caught_up = true,
            (Input::Message(delivery), Some(connection)) => {
                connection.tickets.extend(delivery.ticket);
                connection.busy_at = uptime;
                self.take_in(&delivery);
            }
            (Input::Answer { letter, refusal }, _) => self.outbox.answered(letter, refusal, uptime),
            (Input::Lost, _) => self.connection = None,
            (Input::Subscribed | Input::CaughtUp | Input::Message(_), None) | (Input::Stop, _) => {}
        }
    }

    /// Ages the silent assets, if it is time to.
    fn review(&mut self) {
        let (uptime, watched) = (self.clocks.uptime(), self.clocks.now().watched);
        if uptime < self.next_review {
            return;
        }
        self.next_review = uptime + REVIEW_EVERY;
        self.throttle.report_held_back(uptime);
        for (index, fleet) in Arc::clone(&self.shared).fleets.iter().enumerate() {
            let mut assets = fleet.assets.write();
            for (position, (name, asset)) in
                assets.iter_mut().enumerate().filter(|(_, (_, asset))| asset.is_due(watched))
            {
                let receipt = asset.review(&fleet.monitor, watched);
                self.note((index, position), name, asset, &receipt);
            }
        }
    }

    /// Queues whatever a receipt calls for.
    fn note(&mut self, place: Place, name: &str, asset: &Asset, receipt: &Receipt) {
        let fleet = &self.shared.fleets[place.0];
        if receipt.must_store {
            self.unsaved.insert(place);
        }
        if receipt.advice_changed {
            self.statuses.publish_at_once(place);
        } else if receipt.status_changed {
            self.statuses.publish_soon(place, fleet.config.status_interval, self.clocks.uptime());
        }
        let mut post = |kind: &str, status: &str, message: &str, letter| {
            info!(fleet = fleet.config.name, asset = name, kind, status, "{message}");
            self.shared
                .metrics
                .alerts
                .with_label_values(&[fleet.config.name.as_str(), kind, status])
                .inc();
            self.outbox.post(letter);
        };
        for change in &receipt.alerts {
            let alert = asset.alert(&fleet.monitor, name, change);
            post(alert.kind, alert.status, &alert.message, fleet.letter(name, &alert));
        }
        for change in &receipt.warnings {
            let warning = change.describe(&fleet.monitor, name);
            post(warning.kind, warning.status, &warning.message, fleet.letter(name, &warning));
        }
    }

    /// Makes every change durable. After an error nothing is forgotten, so it can be called again.
    fn commit(&mut self, stopping: bool) -> Result<()> {
        let clocks = self.clocks.saved();
        let unsaved_watch = clocks.watched - self.saved_watched;
        let clocks_due =
            unsaved_watch >= SAVE_CLOCKS_EVERY || stopping && unsaved_watch > Span::ZERO;
        if self.unsaved.is_empty() && !self.outbox.has_unsaved() && !clocks_due {
            return Ok(());
        }
        let record = |&(fleet, position): &Place| {
            let fleet = &self.shared.fleets[fleet];
            fleet.with_asset(position, |name, asset| (fleet.key(name), asset.to_bytes()))
        };
        let mut batch =
            Batch { assets: self.unsaved.iter().map(record).collect(), clocks, ..Batch::default() };
        self.outbox.fill(&mut batch);
        self.store.commit(&batch)?;
        self.unsaved.clear();
        self.outbox.saved();
        self.saved_watched = clocks.watched;
        self.shared.metrics.commits.inc();
        Ok(())
    }

    /// Sends what the last commit has made safe to send. Call it only after a commit that succeeded.
    fn release(&mut self) -> Result<()> {
        self.shared.metrics.outbox.set(self.outbox.waiting() as i64);
        let Some(connection) = &mut self.connection else {
            self.statuses.forget_urgent();
            return Ok(());
        };
        connection
            .tickets
            .drain(..)
            .for_each(|ticket| connection.link.send(Command::Acknowledge(ticket)));
        self.outbox.send(&self.store, &connection.link, self.clocks.uptime())?;
        self.statuses.send(&self.shared.fleets, &connection.link, self.clocks.uptime());
        Ok(())
    }
}
