//! The seam between cascache and a Redis client library.
//!
//! A [`Client`] only carries commands to one server. Following Cluster and Sentinel, reconnecting,
//! deadlines and retries are done above it, so every client behaves the same under faults.

mod channels;
#[cfg(feature = "fred")]
pub mod fred_v10;
#[cfg(feature = "redis-rs")]
pub mod redis_v1;
#[cfg(all(feature = "tls", any(feature = "fred", feature = "redis-rs")))]
mod tls;

use std::fmt;

use cascache_core::backend::BoxFuture;
use cascache_core::{Bytes, Error};

use futures_util::stream::{FuturesUnordered, StreamExt};

pub use self::channels::Channels;
pub use crate::config::Server;

/// A Redis client library, as cascache needs it.
///
/// # Contract
///
/// - A connection is one socket to one server. It **never reconnects, resends or follows a
///   redirection**: once the socket is lost, everything on it fails. The promise rests on this.
/// - Dropping a connection, or the future of `connect` or of a subscription, closes the socket.
/// - Errors show no password. Refused credentials are [`Denied`](cascache_core::ErrorKind::Denied)
///   and a lost socket is [`Unavailable`](cascache_core::ErrorKind::Unavailable).
/// - No method needs a timeout.
pub trait Client: Send + Sync + 'static {
    /// An open connection.
    type Connection: Send + Sync + 'static;

    /// Connects in RESP2, to the [socket](Server::socket) if there is one, logs in and selects the database.
    fn connect<'a>(&'a self, server: &'a Server) -> BoxFuture<'a, Result<Self::Connection, Error>>;

    /// Writes `commands` in order, with no others between them, and returns one reply for each. An
    /// error from the server is a [`Reply::Error`].
    ///
    /// Several sends may be under way on one connection, all polled by the same task.
    fn send<'a>(
        &'a self,
        connection: &'a Self::Connection,
        commands: Vec<Command>,
    ) -> BoxFuture<'a, Result<Vec<Reply>, Error>>;

    /// Subscribes to `channel` on a connection of its own, and passes on each message until that is
    /// lost. Messages only make things happen sooner, so some may be dropped.
    fn subscribe<'a>(
        &'a self,
        server: &'a Server,
        channel: &'a str,
        on_message: &'a (dyn Fn(&[u8]) + Send + Sync),
    ) -> BoxFuture<'a, Result<(), Error>>;

    /// [`subscribe`](Self::subscribe) for all of `channels`, with the channel before each message.
    /// Implement it to have them share one connection; by default each has its own.
    fn subscribe_all<'a>(
        &'a self,
        server: &'a Server,
        mut channels: Channels,
        on_message: &'a (dyn Fn(&str, &[u8]) + Send + Sync),
    ) -> BoxFuture<'a, Result<(), Error>> {
        let subscribe = move |channel: String| async move {
            self.subscribe(server, &channel, &|message| on_message(&channel, message)).await
        };
        Box::pin(async move {
            let mut subscriptions = FuturesUnordered::new();
            loop {
                tokio::select! {
                    channel = channels.next() => subscriptions.push(subscribe(channel)),
                    Some(ended) = subscriptions.next() => return ended,
                }
            }
        })
    }
}

/// [`Client::subscribe`], for a client that implements [`Client::subscribe_all`].
#[cfg(any(feature = "fred", feature = "redis-rs"))]
async fn subscribe_to_one(
    client: &impl Client,
    server: &Server,
    channel: &str,
    on_message: &(dyn Fn(&[u8]) + Send + Sync),
) -> Result<(), Error> {
    client.subscribe_all(server, Channels::only(channel), &|_, message| on_message(message)).await
}

/// An idle socket is probed after this long, which is well before a NAT or a load balancer forgets it.
#[cfg(any(feature = "fred", feature = "redis-rs"))]
const KEEPALIVE: std::time::Duration = std::time::Duration::from_secs(30);

/// The server's "unknown command" goes on to quote the arguments: a value, or a password.
pub(crate) fn without_arguments(error: &str) -> &str {
    error.split(", with args").next().unwrap_or_default()
}

/// A command for the server.
#[derive(Clone)]
#[non_exhaustive]
pub struct Command {
    /// Its first word.
    pub name: &'static str,
    /// The other words.
    pub args: Vec<Bytes>,
}

impl Command {
    /// A command from its words.
    pub fn new(name: &'static str, args: impl IntoIterator<Item: Into<Bytes>>) -> Self {
        Self { name, args: args.into_iter().map(Into::into).collect() }
    }

    pub(crate) fn bare(name: &'static str) -> Self {
        Self { name, args: Vec::new() }
    }
}

/// A RESP2 reply.
#[derive(Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Reply {
    /// Nothing.
    Nil,
    /// An integer.
    Int(i64),
    /// A simple or a bulk string.
    Bytes(Bytes),
    /// An array.
    Array(Vec<Reply>),
    /// The server's error line, from its code on.
    Error(String),
}

impl Reply {
    pub(crate) fn as_str(&self) -> Option<&str> {
        match self {
            Self::Bytes(bytes) => str::from_utf8(bytes).ok(),
            _ => None,
        }
    }

    #[doc(hidden)]
    pub fn as_slice(&self) -> &[Reply] {
        match self {
            Self::Array(items) => items,
            _ => &[],
        }
    }

    pub(crate) fn is_error(&self, code: &str) -> bool {
        matches!(self, Self::Error(line) if line.starts_with(code))
    }
}

impl fmt::Debug for Command {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Command").field("name", &self.name).finish_non_exhaustive()
    }
}

impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Nil => f.write_str("Nil"),
            Self::Int(number) => write!(f, "Int({number})"),
            Self::Bytes(bytes) => write!(f, "Bytes(of {})", bytes.len()),
            Self::Array(items) => write!(f, "Array(of {})", items.len()),
            Self::Error(line) => write!(f, "Error({})", line.split(' ').next().unwrap_or_default()),
        }
    }
}
