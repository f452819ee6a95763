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
use fred::types::{ClusterHash, ConnectHandle, CustomCommand, InfoKind, RespVersion, Value};
use futures_util::FutureExt;
use tokio::sync::broadcast::error::RecvError;

use super::{Channels, Client, Command, Reply, Server, without_arguments};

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
        config.server = ServerConfig::new_centralized(server.host(), server.port());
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
        if server.uses_tls() && (config.tls.is_none() || server.tls_roots().is_some()) {
            config.tls = Some(tls_config(server)?.into());
        }
        if server.uses_tls() && !config.uses_tls() {
            return Err(crate::config::tls_is_not_built_in());
        }
        Ok(config)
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
    }
}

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

    fn sends_from_any_task(&self) -> bool {
        true
    }

    fn subscribe<'a>(
        &'a self,
        server: &'a Server,
        channel: &'a str,
        on_message: &'a (dyn Fn(&[u8]) + Send + Sync),
    ) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            self.subscribe_all(server, Channels::only(channel), &|_, message| on_message(message))
                .await
        })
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

/// fred has no kind for it, but only the server's errors begin with a code in capitals.
fn is_from_server(error: &fred::error::Error) -> bool {
    let code = error.details().split(' ').next().unwrap_or_default();
    code.len() > 2 && code.bytes().all(|letter| letter.is_ascii_uppercase())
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

#[cfg(feature = "tls")]
fn tls_config(server: &Server) -> Result<rustls::ClientConfig, Error> {
    use rustls::pki_types::{CertificateDer, pem::PemObject};

    let mut roots = rustls::RootCertStore::empty();
    roots.add_parsable_certificates(match server.tls_roots() {
        Some(pem) => CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect(),
        None => rustls_native_certs::load_native_certs().certs,
    });
    let builder = rustls::ClientConfig::builder_with_provider(super::crypto_provider());
    let builder = builder
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::new(ErrorKind::Config, error.to_string()))?;
    Ok(builder.with_root_certificates(roots).with_no_client_auth())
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
