//! One asset: what a message does to it, and what is shown for it now.

use smallvec::SmallVec;

use super::placing::Anchor;
use super::record::Record;
use super::timeline::{Cursor, Timeline};
use super::{Monitor, Now, Receipt, Resolution, Source};
use crate::ingest::{Body, Event, Message};
use crate::model::Epoch;
use crate::time::{Span, Stamp};

#[derive(Debug, Clone)]
pub(crate) struct Asset {
    pub(super) record: Record,
    /// The settled timeline with the open instants applied.
    pub(super) current: Timeline,
    pub(super) view: View,
}

/// What holds at the asset's clock, counting epochs that silence has ended.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct View {
    pub(super) belief: SmallVec<[f64; 5]>,
    pub(super) advice: usize,
    pub(super) in_progress: Option<usize>,
    /// Under a finite horizon, in time units.
    pub(super) time_left: Option<f64>,
    /// When the open epoch should end, and its action if that transition is still to come.
    pub(super) open_epoch: Option<(Stamp, Option<usize>)>,
    /// The watched time at which this may change with no message.
    due: Option<Span>,
}

impl Asset {
    /// An asset that nothing has started yet. It is worth keeping once a receipt says `must_store`.
    pub(crate) fn new(monitor: &Monitor) -> Self {
        Self::from_record(monitor, Record::new(monitor), Span::ZERO)
    }

    /// An asset that the configuration lists, started now.
    pub(crate) fn listed(monitor: &Monitor, now: Now) -> Self {
        let mut record = Record::new(monitor);
        Cursor::new(monitor, &mut record.settled).reach(now.wall, false);
        record.anchor = if now.trusted { Anchor::LocalClock } else { Anchor::UntrustedClock };
        record.heard_at = now.watched;
        Self::from_record(monitor, record, now.watched)
    }

    /// Its alerts are as they were; the next `review` brings them up to date.
    pub(super) fn from_record(monitor: &Monitor, record: Record, watched: Span) -> Self {
        let mut asset = Self { current: record.settled.clone(), record, view: View::default() };
        asset.record.replay(monitor, &mut asset.current, 0);
        asset.look(monitor, watched);
        asset.view.due = Some(watched);
        asset
    }

    /// The stamp of the newest message.
    pub(crate) fn time(&self) -> Stamp {
        self.record
            .instants
            .last()
            .map_or(self.current.now, |instant| instant.moment.at.max(self.current.now))
    }

    pub(super) fn clock(&self, watched: Span) -> Stamp {
        self.time() + (watched - self.record.heard_at).max(Span::ZERO)
    }

    pub(crate) fn receive(
        &mut self,
        monitor: &Monitor,
        message: &Message,
        source: Source,
    ) -> Receipt {
        let mut receipt = Receipt::default();
        let (moment, anchor, watched) = self.place(message.time, source);
        receipt.wrong_stamp = message.time.is_some() && !moment.own;
        let retained = matches!(source, Source::Wire { retained: true, .. });
        receipt.dropped = self.screen(&message.body, moment, retained, &mut receipt);
        if receipt.dropped.is_some() {
            return receipt;
        }

        self.anchor_to(monitor, &message.body, moment.at, anchor, watched);
        let before = self.time();
        let verdicts = self.record.insert(monitor, moment, &message.body, &mut self.current);
        if self.time() > before {
            self.record.heard_at = watched;
        }
        match &message.body {
            Body::Reading(reading) => {
                self.record.has_had_reading = true;
                let mut applied = false;
                for channel in
                    (0..reading.values.len()).filter(|&channel| reading.values[channel].is_some())
                {
                    if !moment.own || moment.at > self.record.marks[channel] {
                        let refused =
                            verdicts.refused_values.iter().find(|(other, _)| *other == channel);
                        receipt.values_dropped.extend(refused.copied());
                        applied |= refused.is_none();
                        self.record.marks[channel] =
                            if moment.own { moment.at } else { self.record.marks[channel] };
                    }
                }
                receipt.dropped =
                    receipt.values_dropped.last().filter(|_| !applied).map(|&(_, reason)| reason);
            }
            Body::Event(event) => {
                self.record.has_had_event = true;
                receipt.dropped = verdicts
                    .refused_events
                    .iter()
                    .find(|(other, _)| other == event)
                    .map(|&(_, reason)| reason);
                if moment.own {
                    self.record.remember(moment.at, *event);
                }
                if let (Event::Action(action), None) = (*event, receipt.dropped) {
                    // An inspection answers only an alert that asked for one.
                    let answers =
                        |advised: usize| advised == action || monitor.model().alters_wear(action);
                    self.record.alerts.resolve(
                        answers,
                        Resolution::WorkReported,
                        self.time(),
                        &mut receipt.alerts,
                    );
                }
            }
        }
        (self.record.notice, receipt.notice) = (verdicts.notice, verdicts.notice);
        self.review_into(monitor, watched, &mut receipt);
        Receipt { must_store: true, status_changed: true, ..receipt }
    }

    /// Starts a new life under the same name, as a history file does after a failure.
    pub(crate) fn renew(&mut self, monitor: &Monitor, at: Stamp) -> Receipt {
        let mut receipt = Receipt::default();
        self.record.alerts.resolve(|_| true, Resolution::NewLife, at, &mut receipt.alerts);
        let fresh =
            Timeline::new(monitor.model(), &crate::belief::Belief::new_asset(monitor.model()));
        self.record.settled = Timeline { readings: self.current.readings, ..fresh };
        self.record.instants.clear();
        self.record.replay(monitor, &mut self.current, 0);
        receipt
    }

    /// Whether time alone may have changed something by `watched`.
    pub(crate) fn is_due(&self, watched: Span) -> bool {
        self.view.due.is_some_and(|due| due <= watched)
    }

    /// Lets time pass with no message.
    pub(crate) fn review(&mut self, monitor: &Monitor, watched: Span) -> Receipt {
        let mut receipt = Receipt::default();
        self.review_into(monitor, watched, &mut receipt);
        receipt
    }

    fn review_into(&mut self, monitor: &Monitor, watched: Span, receipt: &mut Receipt) {
        let (model, before) = (monitor.model(), (self.view.advice, self.view.in_progress));
        let (belief_changed, epoch_end) = self.look(monitor, watched);
        let (clock, View { advice, in_progress, .. }) = (self.clock(watched), &self.view);
        let wanted =
            Some(*advice).filter(|&advice| advice != model.idle && model.actions[advice].alert);
        let alerts = &mut self.record.alerts;
        receipt.must_store = alerts.follow(
            wanted,
            in_progress.is_none(),
            clock,
            monitor.resolve_after,
            &mut receipt.alerts,
        );
        receipt.advice_changed = before != (*advice, *in_progress) || !receipt.alerts.is_empty();
        receipt.status_changed = belief_changed || receipt.advice_changed;
        let next = epoch_end.into_iter().chain(alerts.next_resolution(monitor.resolve_after)).min();
        self.view.due = next.map(|next| watched + (next - clock));
    }

    /// Updates the view. Returns whether its belief changed, and when time alone will next change it.
    fn look(&mut self, monitor: &Monitor, watched: Span) -> (bool, Option<Stamp>) {
        let (model, clock) = (monitor.model(), self.clock(watched));
        let by_clock = model.epoch == Epoch::Clock && self.current.has_started();
        let mut provisional;
        let mut line = &self.current;
        if by_clock && line.epoch.end <= clock {
            provisional = line.clone();
            Cursor::new(monitor, &mut provisional).reach(clock, true);
            line = &provisional;
        }
        let belief = line.belief.probabilities();
        let (time_left, next_step) = monitor.time_left(clock).unzip();
        let changed = belief[..] != self.view.belief[..] || time_left != self.view.time_left;
        if changed {
            (self.view.advice, self.view.time_left) =
                (monitor.policy.best_action(&belief, time_left), time_left);
            self.view.belief = SmallVec::from_slice(&belief);
        }
        self.view.in_progress = line.in_progress(model);
        let pending = Some(line.epoch.action).filter(|_| !line.epoch.spent && !line.is_held(model));
        self.view.open_epoch = line.has_started().then_some((line.epoch.end, pending));
        (changed, by_clock.then_some(line.epoch.end).into_iter().chain(next_step.flatten()).min())
    }
}
