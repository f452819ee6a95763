//! One socket to one server, through whichever client was chosen.

use std::sync::Arc;
use std::time::{Duration, Instant};

use cascache_core::backend::{BoxFuture, Token};
use cascache_core::{Error, ErrorKind};

use crate::client::{Channels, Client, Command, Reply, Server};
use crate::config::Address;
use crate::transport::request::{Identity, Quirks, Stamp};
use crate::transport::runtime::timeout_while_running;

pub(super) type OnMessage<'a> = &'a (dyn Fn(&str, &[u8]) + Send + Sync);

/// A [`Client`] with its types erased.
pub(crate) trait AnyClient: Send + Sync {
    fn open<'a>(
        &'a self,
        server: &'a Server,
    ) -> BoxFuture<'a, Result<Box<dyn AnyConnection>, Error>>;
    fn listen<'a>(
        &'a self,
        server: &'a Server,
        channels: Channels,
        on_message: OnMessage<'a>,
    ) -> BoxFuture<'a, Result<(), Error>>;
}

pub(crate) trait AnyConnection: Send + Sync {
    fn send(&self, commands: Vec<Command>) -> BoxFuture<'_, Result<Vec<Reply>, Error>>;
}

impl<C: Client> AnyClient for Arc<C> {
    fn open<'a>(
        &'a self,
        server: &'a Server,
    ) -> BoxFuture<'a, Result<Box<dyn AnyConnection>, Error>> {
        Box::pin(async { Ok(Box::new((Arc::clone(self), self.connect(server).await?)) as _) })
    }

    fn listen<'a>(
        &'a self,
        server: &'a Server,
        channels: Channels,
        on_message: OnMessage<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.subscribe_all(server, channels, on_message)
    }
}

impl<C: Client> AnyConnection for (Arc<C>, C::Connection) {
    fn send(&self, commands: Vec<Command>) -> BoxFuture<'_, Result<Vec<Reply>, Error>> {
        self.0.send(&self.1, commands)
    }
}

/// A connection with a deadline. After any error it must be dropped, so that a reply that comes late
/// cannot be taken for that of a later command.
pub(crate) struct Link {
    connection: Box<dyn AnyConnection>,
    address: Address,
    pub(crate) id: Token,
    timeout: Duration,
    /// When to log in again, if its credentials expire.
    pub(crate) renew_at: Option<Instant>,
    pub(crate) quirks: Quirks,
    /// What the server said of itself when the link was opened.
    pub(crate) first_identity: Option<Identity>,
    /// The stamp to use in place of that one's, if the server has [inherited](super::inheritance) it.
    pub(crate) own_stamp: Option<Stamp>,
}

impl Link {
    pub(crate) fn new(
        connection: Box<dyn AnyConnection>,
        address: Address,
        timeout: Duration,
        renew_at: Option<Instant>,
    ) -> Self {
        Self {
            connection,
            address,
            id: Token::mint(),
            timeout,
            renew_at,
            quirks: Quirks::default(),
            first_identity: None,
            own_stamp: None,
        }
    }

    /// One reply for each command.
    pub(crate) async fn send(&self, commands: Vec<Command>) -> Result<Vec<Reply>, Error> {
        let replies = timeout_while_running(self.timeout, self.send_untimed(commands)).await;
        replies.unwrap_or_else(|| Err(timed_out(&self.address, self.timeout)))
    }

    /// [`send`](Self::send) for a caller that keeps the time.
    pub(crate) async fn send_untimed(&self, commands: Vec<Command>) -> Result<Vec<Reply>, Error> {
        let count = commands.len();
        match self.connection.send(commands).await {
            Ok(replies) if replies.len() == count => Ok(replies),
            Ok(_) => Err(self
                .with_address(Error::new(ErrorKind::Backend, "the client lost count of replies"))),
            Err(error) => Err(self.with_address(error)),
        }
    }

    /// Whether the server must be watched for a refusal of writes that `PING` does not show.
    pub(crate) fn may_need_replicas(&self) -> bool {
        self.first_identity.is_some_and(|identity| identity.may_need_replicas)
    }

    pub(crate) fn with_address(&self, error: Error) -> Error {
        Error::new(error.kind(), format!("Redis at {}: {error}", self.address)).with_source(error)
    }
}

pub(crate) fn timed_out(address: &Address, limit: Duration) -> Error {
    let message = format!("Redis at {address} gave no answer within the `timeout` of {limit:?}");
    Error::new(ErrorKind::Timeout, message)
}
