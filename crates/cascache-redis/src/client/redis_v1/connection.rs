//! The two kinds of connection that redis-rs has: for commands, and for subscriptions.

use std::fmt;

use redis::aio::{MultiplexedConnection, PubSub};
use redis::{AsyncConnectionConfig, RedisResult};
use tokio::task::JoinSet;

#[cfg(feature = "tls")]
pub(super) type Stream = tokio_rustls::client::TlsStream<tokio::net::TcpStream>;

pub(super) trait Connection: Sized {
    /// Lets redis-rs open the socket.
    async fn through(client: redis::Client) -> RedisResult<Self>;

    #[cfg(feature = "tls")]
    async fn over(stream: Stream, settings: &redis::RedisConnectionInfo) -> RedisResult<Self>;
}

/// A connection of [`RedisRs`](super::RedisRs).
pub struct RedisRsConnection {
    pub(super) commands: MultiplexedConnection,
    /// What drives a socket that redis-rs did not open.
    _driver: JoinSet<()>,
}

fn no_timeouts() -> AsyncConnectionConfig {
    AsyncConnectionConfig::new().set_connection_timeout(None).set_response_timeout(None)
}

impl Connection for RedisRsConnection {
    async fn through(client: redis::Client) -> RedisResult<Self> {
        let commands = client.get_multiplexed_async_connection_with_config(&no_timeouts()).await?;
        Ok(Self { commands, _driver: JoinSet::new() })
    }

    #[cfg(feature = "tls")]
    async fn over(stream: Stream, settings: &redis::RedisConnectionInfo) -> RedisResult<Self> {
        let (commands, driver) =
            MultiplexedConnection::new_with_config(settings, stream, no_timeouts()).await?;
        Ok(Self { commands, _driver: JoinSet::from_iter([driver]) })
    }
}

impl Connection for PubSub {
    async fn through(client: redis::Client) -> RedisResult<Self> {
        client.get_async_pubsub().await
    }

    #[cfg(feature = "tls")]
    async fn over(stream: Stream, settings: &redis::RedisConnectionInfo) -> RedisResult<Self> {
        Self::new(settings, stream).await
    }
}

impl fmt::Debug for RedisRsConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisRsConnection").finish_non_exhaustive()
    }
}
