//! The channels of a shared subscription.

use std::future::pending;

use tokio::sync::mpsc;

/// The channels for [`Client::subscribe_all`](super::Client::subscribe_all). More may come at any time.
#[derive(Debug)]
pub struct Channels(mpsc::UnboundedReceiver<String>);

impl Channels {
    pub(crate) fn new() -> (mpsc::UnboundedSender<String>, Self) {
        let (add, channels) = mpsc::unbounded_channel();
        (add, Self(channels))
    }

    pub(crate) fn only(channel: &str) -> Self {
        let (add, channels) = Self::new();
        let _ = add.send(channel.to_owned());
        channels
    }

    /// Whether other channels may share the connection, which one that is refused must not cost them.
    #[cfg(any(feature = "fred", feature = "redis-rs"))]
    pub(super) fn are_shared(&self) -> bool {
        !self.0.is_closed()
    }

    /// Waits for the next channel. Dropping the future loses none.
    pub async fn next(&mut self) -> String {
        match self.0.recv().await {
            Some(channel) => channel,
            None => pending().await,
        }
    }
}
