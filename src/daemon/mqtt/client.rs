//! One face for rumqttc's two clients, which share no types.

use bytes::Bytes;
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5 as packets5};
use rumqttc::{NetworkOptions, Outgoing, Packet, QoS, v5};

use crate::daemon::config::{MqttConfig, Version};
use crate::daemon::link::Ticket;

/// The protocol's own limit. Under any lower one, a single large retained message would break every connection.
const MOST_PACKET_BYTES: u32 = 268_435_455;
const CONNECT_WITHIN_SECONDS: u64 = 10;
const REQUEST_QUEUE: usize = 256;
const MOST_OUTGOING_IN_FLIGHT: u16 = 100;

/// Queues requests. Awaiting one from the task that polls `Events` would deadlock.
pub(super) enum Client {
    V311(rumqttc::AsyncClient),
    V5(v5::AsyncClient),
}

pub(super) enum Events {
    V311(Box<rumqttc::EventLoop>),
    V5(Box<v5::EventLoop>),
}

pub(super) enum Event {
    Connected {
        session_present: bool,
    },
    /// For each filter, the QoS granted or why it was refused.
    Subscribed(Vec<Result<u8, String>>),
    Message {
        topic: String,
        payload: Bytes,
        retained: bool,
        ticket: Option<Ticket>,
    },
    /// A QoS 1 publication left with this packet id.
    Sent(u16),
    Answered {
        packet: u16,
        refusal: Option<String>,
    },
    Other,
}

pub(super) struct Failure {
    pub(super) reason: String,
    /// Whether a broker answered at all.
    pub(super) reached: bool,
    pub(super) refused_login: bool,
}

pub(super) fn connect(
    config: &MqttConfig,
    host: &str,
    port: u16,
    version: Version,
    will: Vec<u8>,
) -> (Client, Events) {
    let mut network = NetworkOptions::new();
    network.set_tcp_nodelay(true);
    network.set_connection_timeout(CONNECT_WITHIN_SECONDS);
    match version {
        Version::V311 => {
            let mut options = rumqttc::MqttOptions::new(&config.client_id, host, port);
            options
                .set_clean_session(false)
                .set_manual_acks(true)
                .set_keep_alive(config.keep_alive)
                .set_inflight(MOST_OUTGOING_IN_FLIGHT)
                .set_max_packet_size(MOST_PACKET_BYTES as usize, MOST_PACKET_BYTES as usize)
                .set_last_will(rumqttc::LastWill::new(
                    config.presence_topic(),
                    will,
                    QoS::AtLeastOnce,
                    true,
                ));
            if let Some(login) = &config.login {
                options.set_credentials(&login.username, &login.password);
            }
            let (client, mut events) = rumqttc::AsyncClient::new(options, REQUEST_QUEUE);
            events.set_network_options(network);
            (Client::V311(client), Events::V311(Box::new(events)))
        }
        Version::V5 => {
            let mut options = v5::MqttOptions::new(&config.client_id, host, port);
            options
                .set_clean_start(false)
                .set_session_expiry_interval(Some(config.session_expiry_seconds))
                .set_manual_acks(true)
                .set_keep_alive(config.keep_alive)
                .set_outgoing_inflight_upper_limit(MOST_OUTGOING_IN_FLIGHT);
            options
                .set_receive_maximum(Some(u16::MAX))
                .set_max_packet_size(Some(MOST_PACKET_BYTES))
                .set_connection_timeout(CONNECT_WITHIN_SECONDS)
                .set_network_options(network)
                .set_last_will(packets5::LastWill::new(
                    config.presence_topic(),
                    will,
                    QoS5::AtLeastOnce,
                    true,
                    None,
                ));
            if let Some(login) = &config.login {
                options.set_credentials(&login.username, &login.password);
            }
            let (client, events) = v5::AsyncClient::new(options, REQUEST_QUEUE);
            (Client::V5(client), Events::V5(Box::new(events)))
        }
    }
}

/// Each method is false if the request could not be queued, which means that the connection is gone.
impl Client {
    pub(super) async fn subscribe(&self, filters: &[String]) -> bool {
        match self {
            Self::V311(client) => {
                let filters = filters
                    .iter()
                    .map(|filter| rumqttc::SubscribeFilter::new(filter.clone(), QoS::AtLeastOnce));
                client.subscribe_many(filters).await.is_ok()
            }
            Self::V5(client) => {
                // Replayed at a reconnection, a retained reading could overtake the backlog and make it all late.
                let retain_forward_rule = || packets5::RetainForwardRule::OnNewSubscribe;
                let filter = |path| packets5::Filter {
                    retain_forward_rule: retain_forward_rule(),
                    ..packets5::Filter::new(path, QoS5::AtLeastOnce)
                };
                client.subscribe_many(filters.iter().map(filter)).await.is_ok()
            }
        }
    }

    pub(super) async fn unsubscribe(&self, filter: &str) -> bool {
        match self {
            Self::V311(client) => client.unsubscribe(filter).await.is_ok(),
            Self::V5(client) => client.unsubscribe(filter).await.is_ok(),
        }
    }

    pub(super) async fn publish(
        &self,
        topic: String,
        payload: Vec<u8>,
        answered: bool,
        retain: bool,
    ) -> bool {
        let (qos, qos5) = if answered {
            (QoS::AtLeastOnce, QoS5::AtLeastOnce)
        } else {
            (QoS::AtMostOnce, QoS5::AtMostOnce)
        };
        match self {
            Self::V311(client) => client.publish(topic, qos, retain, payload).await.is_ok(),
            Self::V5(client) => client.publish(topic, qos5, retain, payload).await.is_ok(),
        }
    }

    pub(super) async fn acknowledge(&self, Ticket { packet: pkid, exactly_once }: Ticket) -> bool {
        let (qos, qos5) = if exactly_once {
            (QoS::ExactlyOnce, QoS5::ExactlyOnce)
        } else {
            (QoS::AtLeastOnce, QoS5::AtLeastOnce)
        };
        match self {
            Self::V311(client) => client
                .ack(&rumqttc::Publish { pkid, ..rumqttc::Publish::new("", qos, []) })
                .await
                .is_ok(),
            Self::V5(client) => client
                .ack(&packets5::Publish { pkid, qos: qos5, ..Default::default() })
                .await
                .is_ok(),
        }
    }

    pub(super) async fn disconnect(&self) -> bool {
        match self {
            Self::V311(client) => client.disconnect().await.is_ok(),
            Self::V5(client) => client.disconnect().await.is_ok(),
        }
    }
}

impl Events {
    pub(super) async fn next(&mut self) -> Result<Event, Failure> {
        match self {
            Self::V311(events) => match events.poll().await.map_err(failure_311)? {
                rumqttc::Event::Incoming(packet) => Ok(incoming_311(packet)),
                rumqttc::Event::Outgoing(packet) => Ok(outgoing(&packet)),
            },
            Self::V5(events) => match events.poll().await.map_err(failure_5)? {
                v5::Event::Incoming(packet) => Ok(incoming_5(packet)),
                v5::Event::Outgoing(packet) => Ok(outgoing(&packet)),
            },
        }
    }
}

fn outgoing(packet: &Outgoing) -> Event {
    if let Outgoing::Publish(packet @ 1..) = *packet { Event::Sent(packet) } else { Event::Other }
}

fn ticket(packet: u16, qos: u8) -> Option<Ticket> {
    (qos > 0).then_some(Ticket { packet, exactly_once: qos == 2 })
}

fn incoming_311(packet: Packet) -> Event {
    let granted = |code| match code {
        rumqttc::SubscribeReasonCode::Success(qos) => Ok(qos as u8),
        rumqttc::SubscribeReasonCode::Failure => Err("refused".to_owned()),
    };
    match packet {
        Packet::ConnAck(answer) => Event::Connected { session_present: answer.session_present },
        Packet::SubAck(answer) => {
            Event::Subscribed(answer.return_codes.into_iter().map(granted).collect())
        }
        Packet::PubAck(answer) => Event::Answered { packet: answer.pkid, refusal: None },
        Packet::Publish(rumqttc::Publish { topic, payload, retain, pkid, qos, .. }) => {
            Event::Message { topic, payload, retained: retain, ticket: ticket(pkid, qos as u8) }
        }
        _ => Event::Other,
    }
}

fn incoming_5(packet: packets5::Packet) -> Event {
    use packets5::{Packet, PubAckReason, SubscribeReasonCode};
    let granted = |code| {
        if let SubscribeReasonCode::Success(qos) = code {
            Ok(qos as u8)
        } else {
            Err(format!("{code:?}"))
        }
    };
    match packet {
        Packet::ConnAck(answer) => Event::Connected { session_present: answer.session_present },
        Packet::SubAck(answer) => {
            Event::Subscribed(answer.return_codes.into_iter().map(granted).collect())
        }
        Packet::PubAck(answer) => {
            let accepted = matches!(
                answer.reason,
                PubAckReason::Success | PubAckReason::NoMatchingSubscribers
            );
            Event::Answered {
                packet: answer.pkid,
                refusal: (!accepted).then(|| format!("{:?}", answer.reason)),
            }
        }
        Packet::Publish(packets5::Publish { topic, payload, retain, pkid, qos, .. }) => {
            let topic = String::from_utf8_lossy(&topic).into_owned();
            Event::Message { topic, payload, retained: retain, ticket: ticket(pkid, qos as u8) }
        }
        _ => Event::Other,
    }
}

fn failure_311(error: rumqttc::ConnectionError) -> Failure {
    use rumqttc::ConnectReturnCode::{BadUserNamePassword, NotAuthorized};
    use rumqttc::ConnectionError::{ConnectionRefused, Io, NetworkTimeout};
    Failure {
        reached: !matches!(error, Io(_) | NetworkTimeout),
        refused_login: matches!(error, ConnectionRefused(BadUserNamePassword | NotAuthorized)),
        reason: error.to_string(),
    }
}

fn failure_5(error: v5::ConnectionError) -> Failure {
    use packets5::ConnectReturnCode::{BadUserNamePassword, NotAuthorized};
    use v5::ConnectionError::{ConnectionRefused, Io, Timeout};
    Failure {
        reached: !matches!(error, Io(_) | Timeout(_)),
        refused_login: matches!(error, ConnectionRefused(BadUserNamePassword | NotAuthorized)),
        reason: error.to_string(),
    }
}
