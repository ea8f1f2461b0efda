//! One face for rumqttc's two clients, which share no types.

use bytes::Bytes;
use rumqttc::v5::mqttbytes::{QoS as QoS5, v5 as packets5};
use rumqttc::{Outgoing, Packet, QoS, v5};

use crate::daemon::link::Ticket;

/// Queues requests. Awaiting one from the task that polls `Events` would deadlock.
pub(in crate::daemon) enum Client {
    V311(rumqttc::AsyncClient),
    V5(v5::AsyncClient),
}

pub(in crate::daemon) enum Events {
    V311(Box<rumqttc::EventLoop>),
    V5(Box<v5::EventLoop>),
}

pub(in crate::daemon) enum Event {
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

pub(in crate::daemon) struct Failure {
    pub(in crate::daemon) reason: String,
    /// Whether a broker answered at all.
    pub(in crate::daemon) reached: bool,
    pub(in crate::daemon) rejection: Option<Rejection>,
}

/// A failure that trying again will not mend.
#[derive(Clone, Copy)]
pub(in crate::daemon) enum Rejection {
    Login,
    Tls,
}

impl Rejection {
    /// What happened, and what to check.
    pub(in crate::daemon) fn explained(self) -> (&'static str, &'static str) {
        match self {
            Self::Login => {
                ("the broker refused the login", "check `username` and `password` in [mqtt]")
            }
            Self::Tls => (
                "the TLS handshake with the broker failed",
                "check the port, `ca_file` and `cert_file` in [mqtt], and that the broker's certificate names its host",
            ),
        }
    }
}

/// Each method is false if the request could not be queued, which means that the connection is gone.
impl Client {
    pub(in crate::daemon) async fn subscribe(&self, filters: &[String]) -> bool {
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

    pub(in crate::daemon) async fn unsubscribe(&self, filter: &str) -> bool {
        match self {
            Self::V311(client) => client.unsubscribe(filter).await.is_ok(),
            Self::V5(client) => client.unsubscribe(filter).await.is_ok(),
        }
    }

    pub(in crate::daemon) async fn publish(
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

    pub(in crate::daemon) async fn acknowledge(
        &self,
        Ticket { packet: pkid, exactly_once }: Ticket,
    ) -> bool {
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

    pub(in crate::daemon) async fn disconnect(&self) -> bool {
        match self {
            Self::V311(client) => client.disconnect().await.is_ok(),
            Self::V5(client) => client.disconnect().await.is_ok(),
        }
    }
}

impl Events {
    pub(in crate::daemon) async fn next(&mut self) -> Result<Event, Failure> {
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
    use rumqttc::ConnectionError::{ConnectionRefused, Io, MqttState, NetworkTimeout, Tls};
    let rejection = match &error {
        ConnectionRefused(BadUserNamePassword | NotAuthorized) => Some(Rejection::Login),
        Tls(_) => Some(Rejection::Tls),
        MqttState(rumqttc::StateError::Deserialization(rumqttc::Error::Io(error))) | Io(error) => {
            tls_alert(error)
        }
        _ => None,
    };
    Failure {
        reached: !matches!(error, Io(_) | NetworkTimeout),
        rejection,
        reason: error.to_string(),
    }
}

fn failure_5(error: v5::ConnectionError) -> Failure {
    use packets5::ConnectReturnCode::{BadUserNamePassword, NotAuthorized};
    use v5::ConnectionError::{ConnectionRefused, Io, MqttState, Timeout, Tls};
    let rejection = match &error {
        ConnectionRefused(BadUserNamePassword | NotAuthorized) => Some(Rejection::Login),
        Tls(_) => Some(Rejection::Tls),
        MqttState(v5::StateError::Deserialization(v5::mqttbytes::Error::Io(error))) | Io(error) => {
            tls_alert(error)
        }
        _ => None,
    };
    Failure { reached: !matches!(error, Io(_) | Timeout(_)), rejection, reason: error.to_string() }
}

/// Under TLS 1.3, a broker that dislikes our certificate says so only at the first read.
fn tls_alert(error: &std::io::Error) -> Option<Rejection> {
    error.get_ref()?.is::<rustls::Error>().then_some(Rejection::Tls)
}
