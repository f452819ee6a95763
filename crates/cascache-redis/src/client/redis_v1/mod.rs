//! The client on redis-rs 1.
//!
//! ```no_run
//! use cascache::{Redis, client::redis_v1::RedisRs};
//!
//! # async fn example() -> Result<(), cascache::Error> {
//! let redis = Redis::builder("redis://127.0.0.1:6379").client(RedisRs::new()).connect().await?;
//! # Ok(()) }
//! ```

mod connection;
#[cfg(feature = "tls")]
mod tls;

use std::fmt;

use cascache_core::backend::BoxFuture;
use cascache_core::{Error, ErrorKind};
use futures_util::StreamExt;
use redis::aio::PubSub;
use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::TcpKeepalive;
use redis::{ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo, RedisError, Value};

use self::connection::Connection;
pub use self::connection::RedisRsConnection;
use super::{Channels, Client, Command, KEEPALIVE, Reply, Server, without_arguments};

/// The [`Client`] on redis-rs 1.
#[derive(Clone, Default)]
pub struct RedisRs {
    /// The address of the user's own client, which carries its TLS settings.
    pub(crate) own_address: Option<ConnectionAddr>,
}

impl RedisRs {
    /// redis-rs with the settings that cascache needs.
    pub fn new() -> Self {
        Self::default()
    }

    async fn open<C: Connection>(&self, server: &Server) -> Result<C, Error> {
        let address = match &self.own_address {
            Some(own) => own.clone(),
            None => address_of(server)?,
        };
        let mut settings =
            RedisConnectionInfo::default().set_db(server.database().into()).set_skip_set_lib_name();
        if let Some(username) = server.username() {
            settings = settings.set_username(username);
        }
        if let Some(password) = server.password() {
            settings = settings.set_password(password);
        }
        let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(keepalive());
        let info = address.into_connection_info().map_err(failure)?;
        let info = info.set_redis_settings(settings).set_tcp_settings(tcp);
        #[cfg(feature = "tls")]
        if server.uses_tls() {
            return tls::open(server, info).await;
        }
        C::through(redis::Client::open(info).map_err(failure)?).await.map_err(failure)
    }
}

fn address_of(server: &Server) -> Result<ConnectionAddr, Error> {
    if let Some(path) = server.socket() {
        return Ok(ConnectionAddr::Unix(path.to_owned()));
    }
    let host = server.host().to_owned();
    let port = server.port();
    match server.uses_tls() {
        false => Ok(ConnectionAddr::Tcp(host, port)),
        true if cfg!(feature = "tls") => {
            Ok(ConnectionAddr::TcpTls { host, port, insecure: false, tls_params: None })
        }
        true => Err(crate::config::tls_is_not_built_in()),
    }
}

fn keepalive() -> TcpKeepalive {
    TcpKeepalive::new().with_time(KEEPALIVE)
}

impl Client for RedisRs {
    type Connection = RedisRsConnection;

    fn connect<'a>(
        &'a self,
        server: &'a Server,
    ) -> BoxFuture<'a, Result<RedisRsConnection, Error>> {
        Box::pin(self.open(server))
    }

    fn send<'a>(
        &'a self,
        connection: &'a RedisRsConnection,
        commands: Vec<Command>,
    ) -> BoxFuture<'a, Result<Vec<Reply>, Error>> {
        Box::pin(async move {
            let mut pipeline = redis::Pipeline::with_capacity(commands.len());
            for command in &commands {
                pipeline.cmd(command.name);
                for arg in &command.args {
                    pipeline.arg(&arg[..]);
                }
            }
            let values = connection
                .commands
                .clone()
                .send_packed_commands(&pipeline, 0, commands.len())
                .await;
            Ok(values.map_err(failure)?.into_iter().map(reply).collect())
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
            let subscriber = self.open::<PubSub>(server).await?;
            let (mut commands, mut messages) = subscriber.split();
            loop {
                tokio::select! {
                    channel = channels.next() => match commands.subscribe(channel).await {
                        Err(error) if error.code().is_some() && channels.are_shared() => {}
                        subscribed => subscribed.map_err(failure)?,
                    },
                    message = messages.next() => match message {
                        Some(it) => on_message(it.get_channel_name(), it.get_payload_bytes()),
                        None => return Ok(()),
                    },
                }
            }
        })
    }
}

fn reply(value: Value) -> Reply {
    match value {
        Value::Nil => Reply::Nil,
        Value::Int(number) => Reply::Int(number),
        Value::BulkString(bytes) => Reply::Bytes(bytes.into()),
        Value::SimpleString(text) => Reply::Bytes(text.into()),
        Value::Okay => Reply::Bytes("OK".into()),
        Value::Array(items) => Reply::Array(items.into_iter().map(reply).collect()),
        Value::ServerError(error) => {
            Reply::Error(format!("{} {}", error.code(), error.details().unwrap_or_default()))
        }
        _ => Reply::Error("ERR the reply is not RESP2".into()),
    }
}

fn failure(error: RedisError) -> Error {
    let kind = match error.kind() {
        // A full server says so in place of the first reply, which may be that to the login.
        _ if error.to_string().contains("max number of clients") => ErrorKind::Unavailable,
        redis::ErrorKind::AuthenticationFailed => ErrorKind::Denied,
        // A refused SELECT loses its code.
        _ if error.detail().is_some_and(|detail| detail.starts_with("Authentication required")) => {
            ErrorKind::Denied
        }
        redis::ErrorKind::InvalidClientConfig => ErrorKind::Config,
        // Its details may quote the stream.
        redis::ErrorKind::Parse => {
            return Error::new(ErrorKind::Unavailable, "the server does not speak plain Redis");
        }
        _ => ErrorKind::Unavailable,
    };
    Error::new(kind, without_arguments(&error.to_string()))
}

impl fmt::Debug for RedisRs {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("RedisRs").finish_non_exhaustive()
    }
}
