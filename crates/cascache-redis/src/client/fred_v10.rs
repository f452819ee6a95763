//! The client on fred 10.
//!
//! Each connection is a fred client in standalone mode, with no reconnect policy and one attempt a
//! command. That keeps clear of fred's own Cluster routing, which can hand one caller another's
//! reply after an `ASK`, and of its resends.

use std::fmt;
use std::mem::take;
use std::time::Duration;

use cascache_core::backend::BoxFuture;
use cascache_core::{Error, ErrorKind};
use fred::prelude::{
    ClientLike, Config, ConnectionConfig, EventInterface, Expiration, FredResult, KeysInterface,
    PerformanceConfig, PubsubInterface, ServerConfig, SetOptions,
};
use fred::socket2::TcpKeepalive;
use fred::types::{ClusterHash, ConnectHandle, CustomCommand, InfoKind, RespVersion, Value};
use futures_util::FutureExt;
use tokio::sync::broadcast::error::RecvError;

use super::{Channels, Client, Command, KEEPALIVE, Reply, Server, without_arguments};

/// fred drops the messages that a subscriber lags behind by more than this.
const MESSAGE_BACKLOG: usize = 512;

/// The [`Client`] on fred 10.
#[derive(Clone, Default)]
pub struct Fred {
    pub(crate) config: Config,
    pub(crate) tcp: fred::prelude::TcpConfig,
}

impl Fred {
    /// fred with the settings that cascache needs.
    pub fn new() -> Self {
        Self::default()
    }

    async fn open(
        &self,
        server: &Server,
        performance: Option<PerformanceConfig>,
    ) -> Result<FredConnection, Error> {
        let mut settings = ConnectionConfig {
            max_command_attempts: 1,
            max_redirections: 0,
            connection_timeout: Duration::ZERO,
            internal_command_timeout: Duration::ZERO,
            tcp: self.tcp.clone(),
            ..ConnectionConfig::default()
        };
        settings.tcp.nodelay = Some(true);
        settings.tcp.keepalive.get_or_insert(TcpKeepalive::new().with_time(KEEPALIVE));
        let client =
            fred::clients::Client::new(self.config_for(server)?, performance, Some(settings), None);
        let mut connection = FredConnection { client: client.clone(), task: client.connect() };
        // `init` would leave its task running if this future were dropped.
        tokio::select! {
            error = connection.ended() => return Err(error),
            pong = client.ping::<Value>(None) => pong.map_err(failure)?,
        };
        Ok(connection)
    }

    fn config_for(&self, server: &Server) -> Result<Config, Error> {
        let mut config = self.config.clone();
        config.server = match server.socket() {
            #[cfg(unix)]
            Some(path) => ServerConfig::new_unix_socket(path),
            _ => ServerConfig::new_centralized(server.host(), server.port()),
        };
        config.username = server.username().map(str::to_owned);
        config.password = server.password().map(str::to_owned);
        config.database = match u8::try_from(server.database()) {
            Ok(database) => Some(database).filter(|database| *database != 0),
            Err(_) => {
                return Err(Error::new(ErrorKind::Config, "fred selects databases up to 255 only"));
            }
        };
        config.version = RespVersion::RESP2;
        config.fail_fast = true;
        #[cfg(feature = "tls")]
        if server.uses_tls() {
            self.set_tls(&mut config, server)?;
        }
        if server.uses_tls() && !config.uses_tls() {
            return Err(crate::config::tls_is_not_built_in());
        }
        Ok(config)
    }

    #[cfg(feature = "tls")]
    fn set_tls(&self, config: &mut Config, server: &Server) -> Result<(), Error> {
        use fred::types::config::{TlsConnector, TlsHostMapping};

        let mapped_name = || {
            let TlsHostMapping::Custom(mapping) = &self.config.tls.as_ref()?.hostnames else {
                return None;
            };
            mapping.map(&server.host().parse().ok()?, &self.config.server.hosts().first()?.host)
        };
        let name = mapped_name().or(server.tls_server_name().map(str::to_owned));
        config.server = ServerConfig::Centralized {
            server: fred::prelude::Server::new_with_tls(server.host(), server.port(), name),
        };
        let sets_certificates = server.tls_roots().or(server.tls_pinned_certificate()).is_some()
            || server.tls_client_certificate().is_some();
        let own = match self.config.tls.as_ref().map(|tls| &tls.connector) {
            Some(TlsConnector::Rustls(connector)) => Some(&**connector.config()),
            // Another crate has turned on fred's native TLS, to which no option but the name applies.
            #[allow(unreachable_patterns, reason = "without that, there is no other connector")]
            Some(_) if !sets_certificates => return Ok(()),
            _ => None,
        };
        config.tls = Some(super::tls::config(server, own)?.into());
        Ok(())
    }
}

/// A connection of [`Fred`].
pub struct FredConnection {
    client: fred::clients::Client,
    task: ConnectHandle,
}

impl FredConnection {
    /// fred flushes the socket after every custom command, so the frequent ones go by their own
    /// methods, and a pipeline of them is one write.
    fn request(&self, Command { name, mut args }: Command) -> BoxFuture<'_, FredResult<Value>> {
        let client = &self.client;
        match (name, &mut args[..]) {
            ("GET", [key]) => Box::pin(client.get(take(key))),
            ("MGET", _) => Box::pin(client.mget(args)),
            ("INFO", [section]) if *section == "replication" => {
                Box::pin(client.info(Some(InfoKind::Replication)))
            }
            ("SET", [key, value, options @ .., ttl])
                if options == ["NX", "GET", "PX"]
                    && let Ok(Ok(ttl)) = str::from_utf8(ttl).map(str::parse) =>
            {
                Box::pin(client.set(
                    take(key),
                    take(value),
                    Some(Expiration::PX(ttl)),
                    Some(SetOptions::NX),
                    true,
                ))
            }
            _ => {
                let name = CustomCommand::new_static(name, ClusterHash::FirstKey, false);
                Box::pin(client.custom(name, args))
            }
        }
    }

    /// Waits until the connection has failed.
    async fn ended(&mut self) -> Error {
        match (&mut self.task).await {
            Ok(Err(error)) => failure(error),
            _ => lost(),
        }
    }
}

impl Drop for FredConnection {
    fn drop(&mut self) {
        self.task.abort();
        // The task would have done this at its end.
        (**self.client.inner()).abort_credential_refresh_task();
    }
}

/// Stands in for fred's own method, which exists only if another crate turns on the feature
/// `credential-provider`. If this crate did, that would change fred for the whole program.
#[allow(dead_code, reason = "fred's own method comes first")]
trait NoCredentialRefresh {
    fn abort_credential_refresh_task(&self) {}
}

impl<T> NoCredentialRefresh for T {}

impl Client for Fred {
    type Connection = FredConnection;

    fn connect<'a>(&'a self, server: &'a Server) -> BoxFuture<'a, Result<FredConnection, Error>> {
        Box::pin(self.open(server, None))
    }

    fn send<'a>(
        &'a self,
        connection: &'a FredConnection,
        commands: Vec<Command>,
    ) -> BoxFuture<'a, Result<Vec<Reply>, Error>> {
        Box::pin(async move {
            // A fred pipeline flushes after each command; requests queued together share a write.
            let mut requests = Vec::with_capacity(commands.len());
            for command in commands {
                let mut request = connection.request(command);
                requests.push(((&mut request).now_or_never(), request));
            }
            // fred keeps commands for a reconnect that will never come.
            if connection.task.is_finished() {
                return Err(lost());
            }
            let mut replies = Vec::with_capacity(requests.len());
            for (early, request) in requests {
                replies.push(match if let Some(result) = early { result } else { request.await } {
                    Ok(value) => reply(value),
                    Err(error) if is_from_server(&error) => {
                        Reply::Error(error.details().to_owned())
                    }
                    Err(error) => return Err(failure(error)),
                });
            }
            Ok(replies)
        })
    }

    fn subscribe<'a>(
        &'a self,
        server: &'a Server,
        channel: &'a str,
        on_message: &'a (dyn Fn(&[u8]) + Send + Sync),
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(super::subscribe_to_one(self, server, channel, on_message))
    }

    fn subscribe_all<'a>(
        &'a self,
        server: &'a Server,
        mut channels: Channels,
        on_message: &'a (dyn Fn(&str, &[u8]) + Send + Sync),
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let backlog = PerformanceConfig {
                broadcast_channel_capacity: MESSAGE_BACKLOG,
                ..Default::default()
            };
            let mut connection = self.open(server, Some(backlog)).await?;
            let client = connection.client.clone();
            let mut messages = client.message_rx();
            let listen = async {
                loop {
                    tokio::select! {
                        channel = channels.next() => match client.subscribe(channel).await {
                            Err(error) if is_from_server(&error) && channels.are_shared() => {}
                            subscribed => subscribed.map_err(failure)?,
                        },
                        message = messages.recv() => match message {
                            Ok(it) => on_message(&it.channel, it.value.as_bytes().unwrap_or_default()),
                            Err(RecvError::Lagged(_)) => {}
                            Err(RecvError::Closed) => return Ok(()),
                        },
                    }
                }
            };
            tokio::select! {
                error = connection.ended() => Err(error),
                result = listen => result,
            }
        })
    }
}

fn reply(value: Value) -> Reply {
    match value {
        Value::Null => Reply::Nil,
        Value::Integer(number) => Reply::Int(number),
        Value::Bytes(bytes) => Reply::Bytes(bytes),
        Value::String(text) => Reply::Bytes(text.into_inner()),
        Value::Array(items) => Reply::Array(items.into_iter().map(reply).collect()),
        _ => Reply::Error("ERR the reply is not RESP2".into()),
    }
}

/// fred has no kind for it, but only the server's errors begin with a code in capitals. Envoy's
/// have none.
fn is_from_server(error: &fred::error::Error) -> bool {
    let code = error.details().split(' ').next().unwrap_or_default();
    code == "unsupported"
        || (code.len() > 2 && code.bytes().all(|letter| letter.is_ascii_uppercase()))
}

fn failure(error: fred::error::Error) -> Error {
    let kind = match error.kind() {
        fred::error::ErrorKind::Auth => ErrorKind::Denied,
        fred::error::ErrorKind::Canceled => return lost(),
        // Its details may quote the stream.
        fred::error::ErrorKind::Protocol => {
            return Error::new(ErrorKind::Unavailable, "the server does not speak plain Redis");
        }
        _ if error.details().starts_with("NOPERM") => ErrorKind::Denied,
        _ => ErrorKind::Unavailable,
    };
    // For a failed socket, fred gives the `Debug` of the system's error.
    let details = without_arguments(error.details());
    let sentence = details.split_once("message: \"").and_then(|(_, rest)| rest.split('"').next());
    Error::new(kind, sentence.unwrap_or(details))
}

fn lost() -> Error {
    Error::new(ErrorKind::Unavailable, "the connection was lost")
}

impl fmt::Debug for Fred {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fred").finish_non_exhaustive()
    }
}

impl fmt::Debug for FredConnection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("FredConnection").finish_non_exhaustive()
    }
}
