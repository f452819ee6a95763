//! One socket to one server, through whichever client was chosen.

use std::sync::Arc;
use std::time::Duration;

use cascache_core::backend::BoxFuture;
use cascache_core::{Error, ErrorKind};
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::reply::CHECK_CREDENTIALS;
use super::stamp::hello_field;
use super::{Stamp, unexpected};
use crate::client::{Client, Command, Reply, Server};
use crate::config::Address;
use crate::config::Options;
use crate::config::Target;

type OnMessage<'a> = &'a (dyn Fn(&[u8]) + Send + Sync);

/// A [`Client`] with its types erased.
pub(crate) trait AnyClient: Send + Sync {
    fn open<'a>(
        &'a self,
        server: &'a Server,
    ) -> BoxFuture<'a, Result<Box<dyn AnyConnection>, Error>>;
    fn listen<'a>(
        &'a self,
        server: &'a Server,
        channel: &'a str,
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
        channel: &'a str,
        on_message: OnMessage<'a>,
    ) -> BoxFuture<'a, Result<(), Error>> {
        self.subscribe(server, channel, on_message)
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
    pub(crate) runtime: Handle,
}

impl Dialer {
    pub(crate) async fn open(&self, server: &Server) -> Result<Link, Error> {
        let (address, limit) = (server.address.clone(), self.options.connect_timeout);
        let error = match timeout(limit, self.client.open(server)).await {
            Ok(Ok(connection)) => {
                return Ok(Link { connection, address, timeout: self.options.timeout });
            }
            Ok(Err(error)) => error,
            Err(_) => Error::new(ErrorKind::Timeout, format!("no answer within {limit:?}")),
        };
        let cure = match error.kind() {
            ErrorKind::Denied => CHECK_CREDENTIALS,
            _ if error.to_string().contains("ertificate") => {
                "; if a private authority signed it, pass that to `tls_roots`"
            }
            ErrorKind::Config => "",
            _ => "; check that it is running there, and whether it expects TLS",
        };
        let message = format!("cannot connect to Redis at {address}: {error}{cure}");
        Err(Error::new(error.kind(), message).with_source(error))
    }

    /// A link to a primary that is fit for use, and its stamp.
    pub(crate) async fn open_primary(&self, address: &Address) -> Result<(Link, Stamp), Error> {
        let link = self.open(&self.target.server(address)).await?;
        let stamps = self.options.stamps;
        let replies = link.send(vec![Command::bare("HELLO"), stamps.question()]).await?;
        let stamp = self.check_hello(&replies[0]).and_then(|()| stamps.read_answer(&replies[1]));
        let stamp = stamp.map_err(|error| link.blame(error))?;
        Ok((link, stamp))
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

/// A connection with a deadline. After any error it must be dropped: a reply that comes late then
/// has nobody to be mistaken by.
pub(crate) struct Link {
    connection: Box<dyn AnyConnection>,
    pub(crate) address: Address,
    timeout: Duration,
}

impl Link {
    /// One reply for each command.
    pub(crate) async fn send(&self, commands: Vec<Command>) -> Result<Vec<Reply>, Error> {
        let replies = timeout(self.timeout, self.send_untimed(commands)).await;
        replies.unwrap_or_else(|_| Err(timed_out(&self.address, self.timeout)))
    }

    /// [`send`](Self::send) for a caller that keeps the time.
    pub(super) async fn send_untimed(&self, commands: Vec<Command>) -> Result<Vec<Reply>, Error> {
        let count = commands.len();
        match self.connection.send(commands).await {
            Ok(replies) if replies.len() == count => Ok(replies),
            Ok(_) => {
                Err(self.blame(Error::new(ErrorKind::Backend, "the client lost count of replies")))
            }
            Err(error) => Err(self.blame(error)),
        }
    }

    /// The reply to one command, unless it is an error.
    pub(crate) async fn ask(&self, command: Command) -> Result<Reply, Error> {
        match self.send(vec![command]).await?.swap_remove(0) {
            error @ Reply::Error(_) => Err(self.blame(unexpected(&error))),
            reply => Ok(reply),
        }
    }

    pub(crate) fn blame(&self, error: Error) -> Error {
        Error::new(error.kind(), format!("Redis at {}: {error}", self.address)).with_source(error)
    }
}

pub(super) fn timed_out(address: &Address, limit: Duration) -> Error {
    let message = format!("Redis at {address} gave no answer within the `timeout` of {limit:?}");
    Error::new(ErrorKind::Timeout, message)
}
