//! From a partition of the stream to its engine.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use anyhow::Result;

use super::fence::Head;
use super::nats::{Nats, RETRY_AFTER, Task};
use super::subjects::{QOS_HEADER, topic_of};
use super::tail::{Start, Stored, Tail};
use super::tenure::Seat;
use crate::daemon::Shared;
use crate::daemon::link::{Delivery, Input, Room};
use crate::time::{Span, Stamp};

/// With more than this many waiting, an asset's silence says nothing.
const BEHIND_FROM: u64 = 1000;
/// How far before a restored backup the stream is read again, in case its maker was behind or its clock was.
const OVERLAP: Span = Span::seconds(-600);

pub(super) struct Feed {
    nats: Nats,
    seat: Arc<Seat>,
    shared: Arc<Shared>,
    prefix: String,
    position: u64,
    backed_up: Option<Stamp>,
    is_watching: bool,
    room: Room,
}

impl Feed {
    pub(super) fn new(nats: &Nats, seat: &Arc<Seat>, shared: &Arc<Shared>, head: &Head) -> Self {
        Self {
            nats: nats.clone(),
            seat: Arc::clone(seat),
            shared: Arc::clone(shared),
            prefix: nats.names.partition(seat.place.partition),
            position: head.position,
            backed_up: head.backed_up,
            is_watching: false,
            room: Room::new(),
        }
    }

    pub(super) async fn run(mut self) {
        loop {
            let Err(failure) = self.read().await;
            self.seat.effort.note(Task::Read, Some(&failure));
            self.watch(false);
            tokio::time::sleep(RETRY_AFTER).await;
        }
    }

    async fn read(&mut self) -> Result<std::convert::Infallible> {
        let restored = self.backed_up.filter(|_| self.position == 0);
        let start = restored.map_or(Start::After(self.position), |time| Start::At(time + OVERLAP));
        let filter = format!("{}>", self.prefix);
        let mut tail = Tail::open(&self.nats, self.nats.names.stream(), &filter, start).await?;
        self.seat.effort.note(Task::Read, None);
        loop {
            self.seat.backlog.store(tail.pending, Ordering::Relaxed);
            match tail.pending {
                0 => self.watch(true),
                BEHIND_FROM.. => self.watch(false),
                _ => {}
            }
            // A replica that is behind starts before where it was asked to.
            if let Some(stored) =
                tail.next().await?.filter(|stored| stored.position > self.position)
            {
                self.position = stored.position;
                self.deliver(stored).await;
            }
        }
    }

    async fn deliver(&self, Stored { message, position, time }: Stored) {
        let Some((way, subject)) = message.subject[self.prefix.len()..].split_once('.') else {
            return;
        };
        let qos = message.headers.as_ref().and_then(|headers| headers.get(QOS_HEADER));
        // The way for QoS 0 hears everything, and the rest comes by the safe way too.
        if way == "0" && qos.is_some_and(|qos| !qos.as_str().starts_with('0')) {
            return;
        }
        let delivery = self.room.admit(topic_of(subject), message.payload, time).await;
        // Like a retained one, it may have been applied before, so it counts only if its stamp is new.
        let retained = self.backed_up.is_some_and(|backed_up| time <= backed_up);
        self.tell(Input::Message(Delivery { position, retained, ..delivery }));
    }

    fn watch(&mut self, is_watching: bool) {
        match (std::mem::replace(&mut self.is_watching, is_watching), is_watching) {
            (false, true) => {
                [Input::Subscribed, Input::CaughtUp].into_iter().for_each(|input| self.tell(input))
            }
            (true, false) => self.tell(Input::Behind),
            _ => {}
        }
    }

    fn tell(&self, input: Input) {
        // What a stopped engine never saw lies beyond its stored position.
        let _ = self.shared.inbox.send(input);
    }
}
