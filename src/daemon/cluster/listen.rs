//! Hears the fleets' topics as they pass, for `probe`. It leaves no trace in the cluster.

use anyhow::{Context, Result};
use async_nats::Subscriber;
use bytes::Bytes;
use futures_util::StreamExt;
use futures_util::stream::SelectAll;

use super::nats::Nats;
use super::subjects::{subject_of, subjects_matching, topic_of};
use crate::daemon::config::ClusterConfig;

pub(in crate::daemon) struct Listener {
    nats: Nats,
    messages: SelectAll<Subscriber>,
}

impl Listener {
    pub(in crate::daemon) async fn open(
        config: &ClusterConfig,
        filters: &[String],
    ) -> Result<Self> {
        let (nats, mut messages) = (Nats::connect(config).await?, SelectAll::new());
        for subject in filters.iter().flat_map(|filter| subjects_matching(filter)) {
            messages.push(nats.client.subscribe(subject).await?);
        }
        nats.client.flush().await?;
        Ok(Self { nats, messages })
    }

    /// A topic and a payload.
    pub(in crate::daemon) async fn next(&mut self) -> Result<(String, Bytes)> {
        let message = self.messages.next().await.context("lost NATS")?;
        Ok((topic_of(&message.subject), message.payload))
    }

    pub(in crate::daemon) async fn publish(&self, topic: &str, payload: Vec<u8>) -> Result<()> {
        Ok(self.nats.client.publish(subject_of(topic), payload.into()).await?)
    }
}
