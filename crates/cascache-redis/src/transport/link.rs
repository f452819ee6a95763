//! One socket to one server, through whichever client was chosen.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::{BoxFuture, Token};
use cascache_core::{Error, ErrorKind};

use super::reply::CHECK_CREDENTIALS;
use super::runtime::timeout_while_running;
use super::stamp::hello_field;
use super::unexpected;
use crate::client::{Channels, Client, Command, Reply, Server};
use crate::config::Address;
use crate::config::Options;
use crate::config::Target;

type OnMessage<'a> = &'a (dyn Fn(&str, &[u8]) + Send + Sync);

/// A [`Client`] with its types erased.
pub(crate) trait AnyClient: Send + Sync {
    fn sends_from_any_task(&self) -> bool;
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
    fn sends_from_any_task(&self) -> bool {
        C::sends_from_any_task(self)
    }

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

/// Everything it takes to open a link.
pub(crate) struct Dialer {
    pub(crate) client: Arc<dyn AnyClient>,
    pub(crate) target: Target,
    pub(crate) options: Options,
}

impl Dialer {
    pub(super) async fn open(&self, server: &Server) -> Result<Link, Error> {
        let (address, limit) = (server.address.clone(), self.options.connect_timeout);
        let error = match timeout_while_running(limit, self.client.open(server)).await {
            Some(Ok(connection)) => {
                return Ok(Link {
                    connection,
                    address,
                    id: Token::mint(),
                    timeout: self.options.timeout,
                });
            }
            Some(Err(error)) => error,
            None => Error::new(ErrorKind::Timeout, format!("no answer within {limit:?}")),
        };
        let hint = match error.kind() {
            ErrorKind::Denied => CHECK_CREDENTIALS,
            _ if error.to_string().contains("ertificate") => {
                "; if a private authority signed it, pass that to `tls_roots`"
            }
            ErrorKind::Config => "",
            _ => "; check that it is running there, and whether it expects TLS",
        };
        let message = format!("cannot connect to Redis at {address}: {error}{hint}");
        Err(Error::new(error.kind(), message).with_source(error))
    }

    /// A link to a server of the right kind, and its reply to the identity probe.
    pub(super) async fn open_primary(&self, address: &Address) -> Result<(Link, Reply), Error> {
        let link = self.open(&self.target.server(address)).await?;
        let mut replies =
            link.send(vec![Command::bare("HELLO"), self.options.stamps.identity_probe()]).await?;
        self.check_hello(&replies[0]).map_err(|error| link.with_address(error))?;
        Ok((link, replies.swap_remove(1)))
    }

    fn check_hello(&self, hello: &Reply) -> Result<(), Error> {
        let unfit = |problem| Err(Error::new(ErrorKind::Config, problem));
        if matches!(hello, Reply::Error(_)) && !hello.is_error("ERR") {
            return Err(unexpected(hello));
        }
        let major = hello_field(hello, "version")
            .and_then(|version| version.split('.').next()?.parse().ok());
        if major.is_none_or(|major: u32| major < 7) {
            return unfit("the server is too old; upgrade to Redis 7 or Valkey");
        }
        match hello_field(hello, "mode") {
            Some("sentinel") => unfit("the server is a Sentinel; use a redis-sentinel:// URL"),
            Some("cluster") if !self.target.is_cluster() => {
                unfit("the server is part of a Cluster; use a redis-cluster:// URL")
            }
            _ => Ok(()),
        }
    }
}

/// A connection with a deadline. After any error it must be dropped, so that a reply that comes late
/// cannot be taken for that of a later command.
pub(super) struct Link {
    connection: Box<dyn AnyConnection>,
    address: Address,
    pub(super) id: Token,
    timeout: Duration,
}

impl Link {
    /// One reply for each command.
    pub(super) async fn send(&self, commands: Vec<Command>) -> Result<Vec<Reply>, Error> {
        let replies = timeout_while_running(self.timeout, self.send_untimed(commands)).await;
        replies.unwrap_or_else(|| Err(timed_out(&self.address, self.timeout)))
    }

    /// [`send`](Self::send) for a caller that keeps the time.
    pub(super) async fn send_untimed(&self, commands: Vec<Command>) -> Result<Vec<Reply>, Error> {
        let count = commands.len();
        match self.connection.send(commands).await {
            Ok(replies) if replies.len() == count => Ok(replies),
            Ok(_) => Err(self
                .with_address(Error::new(ErrorKind::Backend, "the client lost count of replies"))),
            Err(error) => Err(self.with_address(error)),
        }
    }

    pub(super) fn with_address(&self, error: Error) -> Error {
        Error::new(error.kind(), format!("Redis at {}: {error}", self.address)).with_source(error)
    }
}

pub(super) fn timed_out(address: &Address, limit: Duration) -> Error {
    let message = format!("Redis at {address} gave no answer within the `timeout` of {limit:?}");
    Error::new(ErrorKind::Timeout, message)
}
