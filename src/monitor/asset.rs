//! One asset: which messages count, when they happened, and what is shown for it now.
//!
//! The newest stamp's messages are kept apart from the settled timeline, and applied to a copy of it. So a reading
//! may come in parts, an event may overtake the reading that it follows, and a message that is one stamp behind
//! still lands exactly where it belongs.

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::alerts::Alerts;
use super::instant::{Instant, Verdicts};
use super::timeline::{Cursor, Moment, Timeline};
use super::{Monitor, Notice, Now, Receipt, Resolution, Source};
use crate::ingest::{Body, Event, Message, Reason};
use crate::model::Epoch;
use crate::time::{Span, Stamp};

/// 1 January 2000. A device that has not set its clock says 1970.
const EARLIEST_STAMP: Stamp = Stamp::from_unix_seconds(946_684_800);
const MOST_AHEAD: Span = Span::seconds(300);
const EVENTS_REMEMBERED: usize = 32;
const MOST_EVENTS_PER_STAMP: usize = 8;

#[derive(Debug, Clone)]
pub(crate) struct Asset {
    pub(super) record: Record,
    /// The settled timeline with the newest instant applied.
    pub(super) current: Timeline,
    pub(super) view: View,
}

/// All that must survive a restart. The store holds these fields in this order; see `daemon::store`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) settled: Timeline,
    pub(super) instant: Option<Instant>,
    /// By channel: the newest own stamp.
    pub(super) marks: SmallVec<[Stamp; 1]>,
    /// The latest events that had their own stamp.
    pub(super) events: Vec<(Stamp, Event)>,
    anchor: Anchor,
    /// The watched time when the newest stamp came.
    heard_at: Span,
    pub(super) alerts: Alerts,
    pub(super) notice: Option<Notice>,
}

/// The best source that the asset's place in time has had.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
enum Anchor {
    UntrustedClock,
    LocalClock,
    OwnStamp,
}

/// What holds at the asset's clock, counting epochs that silence has ended.
#[derive(Debug, Clone, Default, PartialEq)]
pub(super) struct View {
    pub(super) belief: SmallVec<[f64; 5]>,
    pub(super) advice: usize,
    pub(super) in_progress: Option<usize>,
    /// The watched time at which this may change with no message.
    due: Option<Span>,
}

impl Asset {
    /// An asset that nothing has started yet. It is worth keeping once a receipt says `must_store`.
    pub(crate) fn new(monitor: &Monitor) -> Self {
        let settled = Timeline::new(monitor.model(), &monitor.first_belief);
        let record = Record {
            settled,
            instant: None,
            marks: SmallVec::from_elem(Stamp::NEVER, monitor.model().channels.len()),
            events: Vec::new(),
            anchor: Anchor::UntrustedClock,
            heard_at: Span::ZERO,
            alerts: Alerts::default(),
            notice: None,
        };
        Self::from_record(monitor, record, Span::ZERO)
    }

    /// An asset that the configuration lists, started now.
    pub(crate) fn listed(monitor: &Monitor, now: Now) -> Self {
        let mut record = Self::new(monitor).record;
        Cursor::new(monitor, &mut record.settled).reach(now.wall, false);
        record.anchor = if now.trusted { Anchor::LocalClock } else { Anchor::UntrustedClock };
        record.heard_at = now.watched;
        Self::from_record(monitor, record, now.watched)
    }

    /// Its alerts are as they were; the next `review` brings them up to date.
    pub(super) fn from_record(monitor: &Monitor, record: Record, watched: Span) -> Self {
        let mut asset = Self { current: record.settled.clone(), record, view: View::default() };
        asset.replay_instant(monitor);
        asset.look(monitor, watched);
        asset.view.due = Some(watched);
        asset
    }

    /// The stamp of the newest message.
    pub(crate) fn time(&self) -> Stamp {
        self.record
            .instant
            .as_ref()
            .map_or(self.current.now, |instant| instant.moment.at.max(self.current.now))
    }

    fn clock(&self, watched: Span) -> Stamp {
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
        let replayed = matches!(source, Source::Wire { retained: true, .. })
            && !moment.own
            && self.record.instant.is_some();
        receipt.dropped = if replayed {
            Some(Reason::Retained)
        } else {
            self.screen(&message.body, moment, &mut receipt)
        };
        if receipt.dropped.is_some() {
            return receipt;
        }

        self.anchor_to(monitor, moment.at, anchor, watched);
        let before = self.time();
        let verdicts = self.insert(monitor, moment, &message.body);
        if self.time() > before {
            self.record.heard_at = watched;
        }
        match &message.body {
            Body::Reading(reading) => {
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
                receipt.dropped = verdicts
                    .refused_events
                    .iter()
                    .find(|(other, _)| other == event)
                    .map(|&(_, reason)| reason);
                if moment.own {
                    self.remember(moment.at, *event);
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
        self.record.instant = None;
        self.replay_instant(monitor);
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

    /// Updates the view. Returns whether its belief changed, and when a clock will next end an epoch.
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
        let changed = belief[..] != self.view.belief[..];
        if changed {
            self.view.advice = monitor.policy.best_action(&belief);
            self.view.belief = SmallVec::from_slice(&belief);
        }
        self.view.in_progress = line.in_progress(model);
        (changed, by_clock.then_some(line.epoch.end))
    }

    /// Decides when a message happened.
    fn place(&self, stamp: Option<Stamp>, source: Source) -> (Moment, Anchor, Span) {
        let Source::Wire { now, .. } = source else {
            return (
                Moment { at: stamp.unwrap_or_else(|| self.time()), own: stamp.is_some() },
                Anchor::OwnStamp,
                Span::ZERO,
            );
        };
        let local = if now.trusted { Anchor::LocalClock } else { Anchor::UntrustedClock };
        let (at, anchor) = match stamp {
            Some(at) if at >= EARLIEST_STAMP && !(now.trusted && at > now.wall + MOST_AHEAD) => {
                (at, Anchor::OwnStamp)
            }
            None if now.trusted => (now.wall, local),
            _ if self.time() == Stamp::NEVER => (now.wall, local),
            _ => (self.clock(now.watched), Anchor::UntrustedClock),
        };
        (Moment { at, own: anchor == Anchor::OwnStamp }, anchor, now.watched)
    }

    /// Why none of a message can be applied, judging by its stamp alone.
    fn screen(&self, body: &Body, moment: Moment, receipt: &mut Receipt) -> Option<Reason> {
        match body {
            Body::Reading(reading) => {
                receipt
                    .values_dropped
                    .extend(reading.unusable.iter().map(|&channel| (channel, Reason::Unusable)));
                let (mut fresh, mut reason) = (false, Reason::Unusable);
                for (channel, &mark) in self
                    .record
                    .marks
                    .iter()
                    .enumerate()
                    .filter(|&(c, _)| reading.values[c].is_some())
                {
                    if moment.own && moment.at <= mark {
                        reason = if moment.at == mark { Reason::Repeat } else { Reason::Late };
                        receipt.values_dropped.push((channel, reason));
                    } else {
                        fresh = true;
                    }
                }
                (!fresh).then_some(reason)
            }
            Body::Event(_) if !moment.own => None,
            Body::Event(event) if self.record.events.contains(&(moment.at, *event)) => {
                Some(Reason::Repeat)
            }
            Body::Event(_) => {
                let crowded = self.record.events.iter().filter(|(at, _)| *at == moment.at).count()
                    >= MOST_EVENTS_PER_STAMP;
                // An old failure must not undo the replacement that followed it.
                (crowded || moment.at < self.record.settled.newest_event).then_some(Reason::Late)
            }
        }
    }

    /// The first trustworthy time tells where an asset that was started on a lent one really is.
    fn anchor_to(&mut self, monitor: &Monitor, at: Stamp, anchor: Anchor, watched: Span) {
        let previous = self.record.anchor;
        self.record.anchor = previous.max(anchor);
        if anchor <= previous || self.time() == Stamp::NEVER {
            return;
        }
        let by = if previous == Anchor::UntrustedClock {
            at - self.clock(watched)
        } else {
            (at - self.time()).min(Span::ZERO)
        };
        if by != Span::ZERO {
            self.record.heard_at = watched;
        }
        self.record.settled.shift(by);
        self.record.alerts.shift(by);
        if let Some(instant) = &mut self.record.instant {
            instant.moment.at = instant.moment.at + by;
        }
        self.replay_instant(monitor);
    }

    /// Puts a message in its place in time and brings `current` up to date.
    fn insert(&mut self, monitor: &Monitor, moment: Moment, body: &Body) -> Verdicts {
        let Record { settled, instant, marks, .. } = &mut self.record;
        let is_new = |channel: usize| !moment.own || moment.at > marks[channel];
        let mut alone = Instant::new(moment);
        // A lent stamp says nothing about order, so such messages are taken as they come.
        match instant
            .as_mut()
            .filter(|newest| moment.own && newest.moment.own && moment.at <= newest.moment.at)
        {
            Some(newest) if newest.moment.at == moment.at => {
                newest.add(body, is_new);
                self.replay_instant(monitor)
            }
            Some(_) => {
                alone.add(body, is_new);
                let verdicts = alone.apply(monitor, settled);
                Verdicts {
                    notice: self.replay_instant(monitor).notice.or(verdicts.notice),
                    ..verdicts
                }
            }
            None => {
                alone.add(body, is_new);
                settled.clone_from(&self.current);
                instant.insert(alone).apply(monitor, &mut self.current)
            }
        }
    }

    fn replay_instant(&mut self, monitor: &Monitor) -> Verdicts {
        self.current.clone_from(&self.record.settled);
        self.record
            .instant
            .as_ref()
            .map(|instant| instant.apply(monitor, &mut self.current))
            .unwrap_or_default()
    }

    fn remember(&mut self, at: Stamp, event: Event) {
        let events = &mut self.record.events;
        events.insert(events.partition_point(|(other, _)| *other <= at), (at, event));
        if events.len() > EVENTS_REMEMBERED {
            events.remove(0);
        }
    }
}
