//! All that the engine and a source of messages say to each other.

use bytes::Bytes;
use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::mpsc::UnboundedSender;

use super::store::Letter;
use crate::time::Stamp;

/// To the engine. Everything between `Connected` and `Lost` belongs to that connection.
pub(super) enum Input {
    Connected(Link),
    Subscribed,
    /// The backlog that the broker kept for us has all arrived.
    CaughtUp,
    Message(Delivery),
    /// The broker's answer to the alert of this number.
    Answer {
        letter: u64,
        refusal: Option<String>,
    },
    Lost,
    Stop,
}

pub(super) struct Delivery {
    pub(super) topic: String,
    /// `None` if it was too large to keep.
    pub(super) payload: Option<Bytes>,
    /// Whether the broker replayed it because we subscribed.
    pub(super) retained: bool,
    pub(super) arrived: Stamp,
    /// `None` at QoS 0.
    pub(super) ticket: Option<Ticket>,
    /// Its share of the queue's memory, given back when it is dropped.
    pub(super) _room: Option<OwnedSemaphorePermit>,
}

/// What it takes to acknowledge a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Ticket {
    pub(super) packet: u16,
    pub(super) exactly_once: bool,
}

/// From the engine, carried out in order.
#[derive(Debug)]
pub(super) enum Command {
    Acknowledge(Ticket),
    Alert(u64, Letter),
    Status {
        topic: String,
        payload: Vec<u8>,
    },
    /// Published once, with no answer awaited.
    Request {
        topic: String,
        payload: Vec<u8>,
    },
    /// Say that we are offline, and disconnect.
    Close,
}

/// One connection's commands. They end with it, so an acknowledgement can never reach the next connection.
pub(super) struct Link(pub(super) UnboundedSender<Command>);

impl Link {
    pub(super) fn send(&self, command: Command) {
        // If the connection has just died, `Lost` is on its way and all of this will be redone.
        let _ = self.0.send(command);
    }
}
