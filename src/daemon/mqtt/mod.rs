//! The connection to the broker: a persistent session, kept up with back-off.
//!
//! Every connection gets a fresh client, so nothing queued for a dead one survives it. The engine sends again
//! whatever still matters. Polling and requests run side by side, since a request waits on the polling.

mod client;
mod endpoint;
mod filters;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
pub(super) use client::Event;
use client::{Client, Events, Failure, Rejection};
pub(super) use endpoint::Endpoint;
pub(super) use filters::Filters;
use parking_lot::Mutex;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::{Notify, Semaphore};
use tracing::{error, info, warn};

use super::Shared;
use super::clock::wall_clock;
use super::config::{Broker, Version};
use super::link::{Command, Delivery, Input, Link};
use crate::ingest::MOST_PAYLOAD_BYTES;

const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(10);
/// A connection that lasted this long was healthy, so the back-off starts again.
const HEALTHY_AFTER: Duration = Duration::from_secs(10);
const RESUBSCRIBE_AFTER: Duration = Duration::from_secs(30);
/// The memory that messages may take while they wait for the engine. Beyond it, the socket is left unread.
const QUEUE_BYTES: usize = 8 << 20;
const BYTES_PER_MESSAGE: usize = 256;

pub(super) struct Session {
    pub(super) host: String,
    pub(super) port: u16,
    /// With `None`, 5 is tried and then 3.1.1.
    pub(super) version: Option<Version>,
    pub(super) shared: Arc<Shared>,
}

/// What the two halves of one connection share.
struct Connection {
    /// Unique to this connection. The broker queues it behind our backlog, so its return marks the backlog's end.
    online: Vec<u8>,
    /// For each QoS 1 publication that has no packet id yet: its number in the outbox, if it is an alert.
    unsent: Mutex<VecDeque<Option<u64>>>,
    /// For each subscription that awaits its answer: the filters in it without which we are not ready.
    asked: Mutex<VecDeque<Vec<String>>>,
    subscription_refused: Notify,
}

impl Session {
    /// Returns once the daemon is stopping and the connection has ended.
    pub(super) async fn run(self) -> Result<()> {
        let room = Arc::new(Semaphore::new(QUEUE_BYTES));
        let broker = format!("{}:{}", self.host, self.port);
        let (mut wait, mut last_reason) = (FIRST_WAIT, String::new());
        loop {
            // A reload may have brought another login or certificate.
            let config = self.shared.site().config().mqtt.clone();
            let endpoint = Endpoint {
                config: &config,
                host: &self.host,
                port: self.port,
                version: self.version,
                will: Some(self.presence("offline")),
            };
            let began = Instant::now();
            let (was_connected, failure) = match endpoint.open().await {
                Ok((client, events)) => (true, self.serve(&client, events, &room).await),
                Err(failure) => (false, failure),
            };
            if self.shared.stopping.load(Ordering::Relaxed) {
                return Ok(());
            }
            // It cannot be started again within this process, so a supervisor must restart us.
            let embedded_is_dead = matches!(config.broker, Broker::Embedded { .. })
                && !was_connected
                && wait > 8 * FIRST_WAIT;
            ensure!(
                !embedded_is_dead,
                "the embedded broker has stopped answering: {}",
                failure.reason
            );
            if was_connected && began.elapsed() >= HEALTHY_AFTER {
                (wait, last_reason) = (FIRST_WAIT, String::new());
            }
            let (reason, rejection) = (failure.reason, failure.rejection.map(Rejection::explained));
            *self.shared.obstacle.lock() = rejection.map(|(what, _)| what);
            if was_connected {
                let hint = if wait == LONGEST_WAIT {
                    "; does another client use the same client_id?"
                } else {
                    ""
                };
                warn!(broker, reason, "lost the broker{hint}");
            } else if let Some((what, remedy)) = rejection.filter(|_| reason != last_reason) {
                error!(broker, reason, "{what}; {remedy}");
            } else if reason != last_reason {
                warn!(broker, reason, "cannot connect to the broker; trying again");
            }
            last_reason = reason;
            // The jitter keeps a site's gateways from returning in step.
            tokio::time::sleep(wait.mul_f64(0.75 + 0.5 * wall_clock().unix_seconds().fract()))
                .await;
            wait = LONGEST_WAIT.min(2 * wait);
        }
    }

    fn presence(&self, status: &str) -> Vec<u8> {
        let client_id = self.shared.site().config().mqtt.client_id.clone();
        let mut presence = serde_json::json!({"status": status, "client_id": client_id, "version": env!("CARGO_PKG_VERSION")});
        if status == "online" {
            presence["since"] = wall_clock().to_string().into();
        }
        presence.to_string().into_bytes()
    }

    async fn serve(&self, client: &Client, events: Events, room: &Arc<Semaphore>) -> Failure {
        let connection = Connection {
            online: self.presence("online"),
            unsent: Mutex::default(),
            asked: Mutex::default(),
            subscription_refused: Notify::new(),
        };

        let (link, commands) = unbounded_channel();
        self.shared.metrics.connections.inc();
        self.tell(Input::Connected(Link(link)));
        let requests = async {
            self.request(client, &connection, commands).await;
            // Polling goes on until the broker closes, so that our last packets are not cut off.
            std::future::pending().await
        };
        let failure = tokio::select! {
            failure = self.poll(events, &connection, room) => failure,
            failure = requests => failure,
        };
        self.shared.subscribed.store(false, Ordering::Relaxed);
        self.tell(Input::Lost);
        failure
    }

    async fn request(
        &self,
        client: &Client,
        connection: &Connection,
        mut commands: UnboundedReceiver<Command>,
    ) {
        let publish_reliably = async |topic: String, payload: Vec<u8>, letter: Option<u64>| {
            connection.unsent.lock().push_back(letter);
            client.publish(topic, payload, true, letter.is_none()).await
        };
        let subscribe_all = async |filters: &Filters| {
            connection.asked.lock().push_back(filters.needed().to_vec());
            client.subscribe(&filters.wanted).await
        };
        let (mut sites, presence_topic) =
            (self.shared.sites.subscribe(), &self.shared.presence_topic);
        let mut filters = sites.borrow_and_update().filters.clone();
        for filter in &filters.stale {
            client.unsubscribe(filter).await;
        }
        // rumqttc does not subscribe again by itself, and the configuration may have changed since the session began.
        let mut alive = subscribe_all(&filters).await
            && publish_reliably(presence_topic.clone(), connection.online.clone(), None).await;
        let mut resubscribe = Box::pin(after_refusal(connection));
        while alive {
            alive = tokio::select! {
                command = commands.recv() => match command {
                    Some(Command::Acknowledge(ticket)) => client.acknowledge(ticket).await,
                    Some(Command::Alert(number, letter)) => publish_reliably(letter.topic, letter.payload.into(), Some(number)).await,
                    Some(Command::Status { topic, payload }) => client.publish(topic, payload, false, true).await,
                    Some(Command::Request { topic, payload }) => client.publish(topic, payload, false, false).await,
                    Some(Command::Close) => {
                        publish_reliably(presence_topic.clone(), self.presence("offline"), None).await;
                        client.disconnect().await;
                        false
                    }
                    None => false,
                },
                () = &mut resubscribe => {
                    resubscribe.set(after_refusal(connection));
                    subscribe_all(&filters).await
                }
                Ok(()) = sites.changed() => {
                    let earlier = std::mem::replace(&mut filters, sites.borrow_and_update().filters.clone());
                    let is_whole = self.shared.subscribed.load(Ordering::Relaxed);
                    let added = filters.needed().iter().filter(|&new| !is_whole || !earlier.wanted.contains(new));
                    let added: Vec<String> = added.cloned().collect();
                    // The new before the old go, so that no message falls between them.
                    if !added.is_empty() {
                        connection.asked.lock().push_back(added.clone());
                        client.subscribe(&added).await;
                    }
                    for gone in earlier.wanted.iter().filter(|&old| !filters.wanted.contains(old)) {
                        client.unsubscribe(gone).await;
                    }
                    true
                }
            };
        }
    }

    async fn poll(
        &self,
        mut events: Events,
        connection: &Connection,
        room: &Arc<Semaphore>,
    ) -> Failure {
        let mut in_flight = HashMap::new();
        loop {
            match events.next().await {
                Err(failure) => return failure,
                Ok(Event::Message { topic, payload, retained, ticket }) => {
                    let (arrived, is_marker) = (wall_clock(), payload == connection.online);
                    let payload =
                        Some(payload).filter(|payload| payload.len() <= MOST_PAYLOAD_BYTES);
                    let size = BYTES_PER_MESSAGE
                        + topic.len()
                        + payload.as_ref().map_or(0, bytes::Bytes::len);
                    let _room = Arc::clone(room).acquire_many_owned(size as u32).await.ok();
                    self.tell(Input::Message(Delivery {
                        topic,
                        payload,
                        retained,
                        arrived,
                        ticket,
                        _room,
                    }));
                    if is_marker {
                        self.tell(Input::CaughtUp);
                    }
                }
                Ok(Event::Subscribed(granted)) => self.check_subscription(connection, &granted),
                Ok(Event::Sent(packet)) => {
                    in_flight.insert(packet, connection.unsent.lock().pop_front().flatten());
                }
                Ok(Event::Answered { packet, refusal }) => {
                    if let Some(letter) = in_flight.remove(&packet).flatten() {
                        self.tell(Input::Answer { letter, refusal });
                    }
                }
                Ok(Event::Connected { .. } | Event::Other) => {}
            }
        }
    }

    fn check_subscription(&self, connection: &Connection, granted: &[Result<u8, String>]) {
        let needed = connection.asked.lock().pop_front().unwrap_or_default();
        let mut complete = granted.len() >= needed.len();
        for (filter, granted) in needed.iter().zip(granted) {
            match granted {
                Ok(0) => warn!(
                    filter,
                    "the broker grants only QoS 0, so messages are lost while we are away"
                ),
                Ok(_) => {}
                Err(reason) => {
                    error!(
                        filter,
                        reason, "the broker refused a subscription; check its access rules"
                    );
                    complete = false;
                }
            }
        }
        *self.shared.obstacle.lock() = (!complete).then_some("the broker refused a subscription");
        self.shared.subscribed.store(complete, Ordering::Relaxed);
        if complete {
            info!(filters = needed.join(" "), "subscribed");
            self.tell(Input::Subscribed);
        } else {
            connection.subscription_refused.notify_one();
        }
    }

    fn tell(&self, input: Input) {
        // The engine ends first at a stop. What it never saw stays unacknowledged.
        let _ = self.shared.inbox.send(input);
    }
}

async fn after_refusal(connection: &Connection) {
    connection.subscription_refused.notified().await;
    tokio::time::sleep(RESUBSCRIBE_AFTER).await;
}
