//! Alerts on their way to the broker. They are read back from the store, so memory holds only those in flight.

use anyhow::Result;

use crate::daemon::link::{Command, Link};
use crate::daemon::store::{Batch, Letter, Storage};
use crate::time::Span;

/// Under the 20 that a strict broker allows. A full window would hold up our acknowledgements behind it.
const MOST_IN_FLIGHT: usize = 16;
const RETRY_AFTER: Span = Span::seconds(30);

pub(in crate::daemon) struct Outbox {
    /// Stored and not yet accepted by the broker.
    waiting: u64,
    next_number: u64,
    posted: Vec<(u64, Letter)>,
    delivered: Vec<u64>,
    /// The lowest number not yet sent on this connection.
    unsent_from: u64,
    in_flight: usize,
    /// The uptime at which to start over, after a refusal.
    retry_at: Option<Span>,
}

impl Outbox {
    pub(in crate::daemon) fn new(waiting: u64, next_number: u64) -> Self {
        Self {
            waiting,
            next_number,
            posted: Vec::new(),
            delivered: Vec::new(),
            unsent_from: 0,
            in_flight: 0,
            retry_at: None,
        }
    }

    pub(super) fn post(&mut self, letter: Letter) {
        self.posted.push((self.next_number, letter));
        self.next_number += 1;
    }

    pub(super) fn waiting(&self) -> u64 {
        self.waiting
    }

    pub(super) fn in_flight(&self) -> usize {
        self.in_flight
    }

    pub(super) fn has_unsaved(&self) -> bool {
        !self.posted.is_empty() || !self.delivered.is_empty()
    }

    pub(super) fn fill(&self, batch: &mut Batch) {
        (batch.letters, batch.delivered) = (self.posted.clone(), self.delivered.clone());
    }

    pub(super) fn saved(&mut self) {
        self.waiting = self.waiting + self.posted.drain(..).len() as u64
            - self.delivered.drain(..).len() as u64;
    }

    /// Starts again from the oldest alert, as a new connection must.
    pub(super) fn rewind(&mut self) {
        (self.unsent_from, self.in_flight, self.retry_at) = (0, 0, None);
    }

    pub(super) fn answered(&mut self, number: u64, refusal: Option<String>, uptime: Span) {
        self.in_flight = self.in_flight.saturating_sub(1);
        match refusal {
            None => self.delivered.push(number),
            Some(reason) if self.retry_at.is_none() => {
                tracing::error!(
                    reason,
                    "the broker refused an alert; it is kept and will be sent again"
                );
                self.retry_at = Some(uptime + RETRY_AFTER);
            }
            Some(_) => {}
        }
    }

    /// A refused alert waits for its retry and does not hold up the others.
    pub(super) fn send(&mut self, store: &impl Storage, link: &Link, uptime: Span) -> Result<()> {
        if self.in_flight == 0
            && self.unsent_from == self.next_number
            && self.retry_at.is_some_and(|at| at <= uptime)
        {
            self.rewind();
        }
        let room = MOST_IN_FLIGHT - self.in_flight;
        if room > 0 && self.unsent_from < self.next_number {
            let letters = store.letters(self.unsent_from, room)?;
            self.unsent_from =
                letters.get(room - 1).map_or(self.next_number, |(number, _)| number + 1);
            self.in_flight += letters.len();
            letters
                .into_iter()
                .for_each(|(number, letter)| link.send(Command::Alert(number, letter)));
        }
        Ok(())
    }
}
