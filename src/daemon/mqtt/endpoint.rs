//! Opens a connection, for the daemon or for a visitor.

use rumqttc::v5::mqttbytes::{QoS as QoS5, v5 as packets5};
use rumqttc::{NetworkOptions, QoS, TlsConfiguration, Transport, v5};

use super::client::{Client, Event, Events, Failure};
use crate::daemon::config::{MqttConfig, Version};

/// The protocol's own limit. Under any lower one, a single large retained message would break every connection.
const MOST_PACKET_BYTES: u32 = 268_435_455;
const CONNECT_WITHIN_SECONDS: u64 = 10;
const REQUEST_QUEUE: usize = 256;
const MOST_OUTGOING_IN_FLIGHT: u16 = 100;

/// Where to connect, and as whom.
pub(in crate::daemon) struct Endpoint<'a> {
    pub(in crate::daemon) config: &'a MqttConfig,
    pub(in crate::daemon) host: &'a str,
    pub(in crate::daemon) port: u16,
    /// With `None`, 5 is tried and then 3.1.1.
    pub(in crate::daemon) version: Option<Version>,
    /// The daemon's last will. A visitor has none: it comes under a name of its own and leaves no session behind.
    pub(in crate::daemon) will: Option<Vec<u8>>,
}

impl Endpoint<'_> {
    pub(in crate::daemon) async fn open(&self) -> Result<(Client, Events), Failure> {
        match self.open_as(self.version.unwrap_or(Version::V5)).await {
            Err(Failure { reached: true, rejection: None, .. }) if self.version.is_none() => {
                self.open_as(Version::V311).await
            }
            outcome => outcome,
        }
    }

    async fn open_as(&self, version: Version) -> Result<(Client, Events), Failure> {
        let (client, mut events) = self.client(version);
        loop {
            if let Event::Connected { session_present } = events.next().await? {
                let (broker, tls) =
                    (format!("{}:{}", self.host, self.port), self.config.tls.is_some());
                let protocol = if version == Version::V5 { "5" } else { "3.1.1" };
                tracing::info!(broker, protocol, tls, session_present, "connected");
                return Ok((client, events));
            }
        }
    }

    fn client(&self, version: Version) -> (Client, Events) {
        let (config, is_visitor) = (self.config, self.will.is_none());
        let id = if is_visitor {
            format!("{}-probe-{:x}", config.client_id, jiff::Timestamp::now().subsec_nanosecond())
        } else {
            config.client_id.clone()
        };
        let (transport, host) = match &config.tls {
            None => (Transport::Tcp, self.host),
            // A certificate names an IPv6 address without its brackets.
            Some(tls) => (
                Transport::Tls(TlsConfiguration::Rustls(tls.0.clone())),
                self.host.trim_matches(['[', ']']),
            ),
        };
        let mut network = NetworkOptions::new();
        network.set_tcp_nodelay(true);
        network.set_connection_timeout(CONNECT_WITHIN_SECONDS);
        match version {
            Version::V311 => {
                let mut options = rumqttc::MqttOptions::new(id, host, self.port);
                options
                    .set_transport(transport)
                    .set_clean_session(is_visitor)
                    .set_manual_acks(!is_visitor)
                    .set_keep_alive(config.keep_alive)
                    .set_inflight(MOST_OUTGOING_IN_FLIGHT)
                    .set_max_packet_size(MOST_PACKET_BYTES as usize, MOST_PACKET_BYTES as usize);
                if let Some(will) = self.will.clone() {
                    options.set_last_will(rumqttc::LastWill::new(
                        config.presence_topic(),
                        will,
                        QoS::AtLeastOnce,
                        true,
                    ));
                }
                if let Some(login) = &config.login {
                    options.set_credentials(&login.username, &login.password);
                }
                let (client, mut events) = rumqttc::AsyncClient::new(options, REQUEST_QUEUE);
                events.set_network_options(network);
                (Client::V311(client), Events::V311(Box::new(events)))
            }
            Version::V5 => {
                let mut options = v5::MqttOptions::new(id, host, self.port);
                options
                    .set_transport(transport)
                    .set_clean_start(is_visitor)
                    .set_session_expiry_interval(
                        (!is_visitor).then_some(config.session_expiry_seconds),
                    )
                    .set_manual_acks(!is_visitor)
                    .set_keep_alive(config.keep_alive)
                    .set_outgoing_inflight_upper_limit(MOST_OUTGOING_IN_FLIGHT);
                options
                    .set_receive_maximum(Some(u16::MAX))
                    .set_max_packet_size(Some(MOST_PACKET_BYTES))
                    .set_connection_timeout(CONNECT_WITHIN_SECONDS)
                    .set_network_options(network);
                if let Some(will) = self.will.clone() {
                    options.set_last_will(packets5::LastWill::new(
                        config.presence_topic(),
                        will,
                        QoS5::AtLeastOnce,
                        true,
                        None,
                    ));
                }
                if let Some(login) = &config.login {
                    options.set_credentials(&login.username, &login.password);
                }
                let (client, events) = v5::AsyncClient::new(options, REQUEST_QUEUE);
                (Client::V5(client), Events::V5(Box::new(events)))
            }
        }
    }
}
