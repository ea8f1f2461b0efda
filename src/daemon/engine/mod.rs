//! From the broker's messages to durable state, and only then to acknowledgements and publications.
//!
//! Invariants:
//! - Nothing is acknowledged or published until the commit that holds its effect has returned.
//! - An asset's record, its history and the alerts that it raised are in the same commit.
//! - Acknowledgements go out in the order of arrival, on the connection that brought the messages.
//!
//! The engine reads no clock and has no thread; `driver` gives it both.

mod driver;
mod intake;
mod outbox;
mod requests;
mod statuses;
mod swap;
#[cfg(test)]
mod tests;
mod throttle;

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
pub(super) use driver::drive;
use outbox::Outbox;
use statuses::Statuses;
use throttle::Throttle;
use tracing::info;

use super::Shared;
use super::clerk::{Clerk, Pending};
use super::clock::{Clocks, Reading};
use super::fleet::Fleet;
use super::history::Log;
use super::ledger::Tracked;
use super::link::{Answer, Command, Input, Link, Reply, Swap, Ticket};
use super::router::Router;
use super::site::{Arrears, Site};
use super::store::{BROKER, Batch, Storage};
use crate::monitor::{Now, Receipt};
use crate::time::Span;

/// How often silent assets are looked at.
const REVIEW_EVERY: Span = Span::nanos(500_000_000);
/// With no other reason to write, watched time is saved this often, so that silent assets age through a crash.
const SAVE_CLOCKS_EVERY: Span = Span::seconds(3600);
/// If the marker that ends the backlog never comes, this much quiet says the same.
const QUIET_MEANS_CAUGHT_UP: Span = Span::seconds(2);

/// An asset's fleet and its position there.
pub(super) type Place = (usize, usize);

pub(super) struct Engine<S> {
    shared: Arc<Shared>,
    site: Arc<Site>,
    store: S,
    clocks: Clocks,
    router: Router,
    connection: Option<Connection>,
    /// Assets changed since the last commit.
    unsaved: BTreeSet<Place>,
    meta: Vec<(String, Vec<u8>)>,
    pending: Pending,
    /// The broker's first.
    outboxes: Vec<Outbox>,
    /// For people who wait on the next commit.
    answers: Vec<(Reply, Answer)>,
    /// To be carried out after it.
    swaps: Vec<(Swap, Reply)>,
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
    /// `arrears` are those of the site that `shared` shows.
    pub(super) fn new(shared: Arc<Shared>, store: S, clocks: Clocks, arrears: Arrears) -> Self {
        let site = shared.site();
        let mut engine = Self {
            router: Router::new(site.config().rebirth_interval),
            saved_watched: clocks.saved().watched,
            site: Arc::clone(&site),
            shared,
            store,
            clocks,
            connection: None,
            unsaved: BTreeSet::new(),
            meta: Vec::new(),
            pending: Pending { posts: Vec::new(), log: Log::new(0) },
            outboxes: Vec::new(),
            answers: Vec::new(),
            swaps: Vec::new(),
            statuses: Statuses::new(),
            throttle: Throttle::default(),
            next_review: Span::ZERO,
        };
        engine.install(site, arrears);
        engine
    }

    /// Lets time pass. It does not count as watched if we were `behind`, with messages waiting all the while.
    fn advance(&mut self, reading: Reading, behind: bool) {
        let watching =
            self.connection.as_ref().is_some_and(|c| c.subscribed && c.caught_up) && !behind;
        if self.clocks.is_set_forward(reading) {
            self.doubt_local_clock();
        }
        self.clocks.advance(reading, watching);
        *self.shared.watched.lock() = self.clocks.now().watched;
        if let Some(connection) =
            self.connection.as_mut().filter(|connection| connection.subscribed)
        {
            connection.caught_up |= reading.uptime - connection.busy_at >= QUIET_MEANS_CAUGHT_UP;
        }
    }

    fn doubt_local_clock(&mut self) {
        info!("the system clock has been set forward");
        for (index, fleet) in self.site.fleets.iter().enumerate() {
            for (position, Tracked { asset, .. }) in fleet.assets.write().values_mut().enumerate() {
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
                self.outboxes[0].rewind();
                self.router.sparkplug.doubt_all();
                // The broker may have lost its retained messages, or missed our last ones.
                self.statuses.publish_all(&self.site.fleets, uptime);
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
            (Input::Answer { letter, refusal: None }, _) => self.settle(BROKER, letter, true),
            (Input::Answer { letter, refusal: Some(reason) }, _) => {
                self.shared.metrics.delivery_errors.with_label_values(&[BROKER]).inc();
                self.outboxes[0].refused(letter, &reason, uptime);
            }
            (Input::Delivered { receiver, letter, accepted }, _) => {
                self.settle(&receiver, letter, accepted)
            }
            (Input::Request(request), _) => self.serve(*request),
            (Input::Swap(swap, reply), _) => self.swaps.push((swap, reply)),
            (Input::Lost, _) => self.connection = None,
            (Input::Subscribed | Input::CaughtUp | Input::Message(_), None) | (Input::Stop, _) => {}
        }
    }

    fn settle(&mut self, receiver: &str, letter: u64, accepted: bool) {
        let outbox = self.outboxes.iter_mut().find(|outbox| *outbox.receiver == *receiver);
        if outbox.is_some_and(|outbox| outbox.settled(letter)) {
            let outcome = if accepted { "accepted" } else { "given_up" };
            self.shared.metrics.deliveries.with_label_values(&[receiver, outcome]).inc();
        }
    }

    /// Ages the silent assets, if it is time to.
    fn review(&mut self) {
        let (uptime, now) = (self.clocks.uptime(), self.clocks.now());
        if uptime < self.next_review {
            return;
        }
        self.next_review = uptime + REVIEW_EVERY;
        self.throttle.report_held_back(uptime);
        for (index, fleet) in Arc::clone(&self.site).fleets.iter().enumerate() {
            for (position, (name, tracked)) in fleet.assets.write().iter_mut().enumerate() {
                if fleet.is_due(tracked, now) {
                    let receipt =
                        self.with_clerk(fleet, (name, tracked), now, |clerk| clerk.review());
                    self.note((index, position), &receipt);
                }
            }
        }
    }

    fn with_clerk<T>(
        &mut self,
        fleet: &Fleet,
        (name, tracked): (&str, &mut Tracked),
        now: Now,
        work: impl FnOnce(&mut Clerk<'_>) -> T,
    ) -> T {
        let fetch = &|key| {
            Ok(self
                .store
                .history(key, 1)?
                .pop()
                .filter(|found| found.0 == key)
                .map(|found| found.1))
        };
        work(&mut Clerk { fleet, name, tracked, pending: &mut self.pending, fetch, now })
    }

    /// Queues whatever a receipt calls for.
    fn note(&mut self, place: Place, receipt: &Receipt) {
        if receipt.must_store {
            self.unsaved.insert(place);
        }
        if receipt.advice_changed {
            self.statuses.publish_at_once(place);
        } else if receipt.status_changed {
            let interval = self.site.fleets[place.0].config.status_interval;
            self.statuses.publish_soon(place, interval, self.clocks.uptime());
        }
    }

    /// Puts each new step of an alert into every outbox that it belongs in.
    fn dispatch(&mut self) {
        for post in self.pending.posts.drain(..) {
            let (fleet, kind, status) = (&*post.fleet, post.kind.label(), post.status);
            info!(fleet, asset = post.asset, kind, status, "{}", post.message);
            if post.is_turn {
                self.shared.metrics.alerts.with_label_values(&[fleet, kind, status]).inc();
            }
            // The alert topic's subscribers know only these two. The status topic shows the rest.
            let is_for_broker = matches!(status, "firing" | "resolved");
            for outbox in &mut self.outboxes[usize::from(!is_for_broker)..] {
                outbox.post(post.letter.clone());
            }
        }
    }

    /// Makes every change durable. After an error nothing is forgotten, so it can be called again.
    pub(super) fn commit(&mut self, stopping: bool) -> Result<()> {
        self.dispatch();
        let (site, clocks) = (&*self.site, self.clocks.saved());
        let unsaved_watch = clocks.watched - self.saved_watched;
        let clocks_due =
            unsaved_watch >= SAVE_CLOCKS_EVERY || stopping && unsaved_watch > Span::ZERO;
        let has_news = !self.unsaved.is_empty()
            || !self.meta.is_empty()
            || self.pending.log.has_unsaved()
            || self.outboxes.iter().any(Outbox::has_unsaved);
        if !has_news && !clocks_due {
            return Ok(());
        }
        let swept = self.pending.log.sweep(&self.store, |fleet, asset| {
            let fleet = site.fleet(fleet)?;
            Some((fleet.assets.read().get(asset)?.ledger.thread, fleet.config.history))
        });
        // It is the commit that reopens a store that has failed, and the sweep can wait for that.
        let _ = swept.inspect_err(|error| tracing::debug!("history is not swept: {error:#}"));
        let record = |&(fleet, position): &Place| {
            let fleet = &site.fleets[fleet];
            fleet.with_asset(position, |name, tracked| (fleet.key(name), tracked.to_bytes()))
        };
        let assets = self.unsaved.iter().map(record).collect();
        let mut batch = Batch { assets, meta: self.meta.clone(), clocks, ..Batch::default() };
        self.pending.log.fill(&mut batch);
        self.outboxes.iter().for_each(|outbox| outbox.fill(&mut batch));
        self.store.commit(&batch)?;
        self.unsaved.clear();
        self.meta.clear();
        self.pending.log.saved();
        self.outboxes.iter_mut().for_each(Outbox::saved);
        self.saved_watched = clocks.watched;
        self.shared.metrics.commits.inc();
        Ok(())
    }

    /// Sends what the last commit has made safe to send. Call it only after a commit that succeeded.
    fn release(&mut self) -> Result<()> {
        let (metrics, uptime) = (&self.shared.metrics, self.clocks.uptime());
        self.answers.drain(..).for_each(|(reply, answer)| drop(reply.send(answer)));
        metrics.outbox.set(self.outboxes[0].waiting() as i64);
        for outbox in &mut self.outboxes {
            let receiver = Arc::clone(&outbox.receiver);
            metrics.undelivered.with_label_values(&[&*receiver]).set(outbox.waiting() as i64);
            let Some(courier) = outbox.courier.clone() else { continue };
            outbox
                .take_due(&self.store, uptime)?
                .into_iter()
                .for_each(|letter| drop(courier.send(letter)));
            let shed = outbox.shed(&self.store)?;
            metrics.deliveries.with_label_values(&[&*receiver, "given_up"]).inc_by(shed as u64);
            if shed > 0 && self.throttle.allows(&receiver, "outbox_full", uptime) {
                tracing::error!(
                    receiver = &*receiver,
                    "too many alerts wait, so the oldest are given up"
                );
            }
        }
        let Some(connection) = &mut self.connection else {
            self.statuses.forget_urgent();
            return Ok(());
        };
        let link = &connection.link;
        connection.tickets.drain(..).for_each(|ticket| link.send(Command::Acknowledge(ticket)));
        for (number, letter) in self.outboxes[0].take_due(&self.store, uptime)? {
            link.send(Command::Alert(number, letter));
        }
        self.statuses.send(&self.site.fleets, link, uptime);
        Ok(())
    }
}
