//! Builders that take their settings from a client of the user's own.

#[cfg(feature = "fred")]
use fred::prelude::{ClientLike, ServerConfig};
#[cfg(feature = "redis-rs")]
use redis::ConnectionAddr;

use super::RedisBuilder;
#[cfg(feature = "fred")]
use crate::client::fred_v10::Fred;
#[cfg(feature = "redis-rs")]
use crate::client::redis_v1::RedisRs;
use crate::config::{Address, Credentials, Deployment, Target, Tls};

#[cfg(feature = "fred")]
impl Fred {
    /// Connects to where your own `client` does, with its credentials, TLS and TCP settings.
    ///
    /// Only its configuration is read. cascache opens connections of its own, since a client that
    /// resends commands cannot keep the promise, and it never uses or closes yours.
    ///
    /// ```no_run
    /// # async fn example(client: fred::clients::Client) -> Result<(), cascache::Error> {
    /// let redis = cascache::client::fred_v10::Fred::configured_like(&client).connect().await?;
    /// # Ok(()) }
    /// ```
    pub fn configured_like(client: &impl ClientLike) -> RedisBuilder {
        let config = client.client_config();
        let address = |server: &fred::prelude::Server| Address::new(&server.host, server.port);
        let deployment = match &config.server {
            ServerConfig::Clustered { .. } => Deployment::Cluster,
            ServerConfig::Sentinel { service_name, username, password, .. } => {
                Deployment::Sentinel {
                    service: service_name.clone(),
                    credentials: Credentials::fixed(username.clone(), password.clone()),
                }
            }
            _ => Deployment::Standalone,
        };
        let seeds = match &config.server {
            #[cfg(unix)]
            ServerConfig::Unix { path } => vec![Address::Socket(path.display().to_string())],
            server => server.hosts().iter().map(address).collect(),
        };
        let credentials = Credentials::fixed(config.username.clone(), config.password.clone());
        let target = Target {
            database: config.database.unwrap_or(0).into(),
            tls: config.uses_tls().then(Tls::default),
            ..Target::new(deployment, seeds, credentials)
        };
        let tcp = client.connection_config().tcp.clone();
        RedisBuilder::new(Ok(target)).client(Self { config, tcp })
    }
}

#[cfg(feature = "redis-rs")]
impl RedisRs {
    /// Connects to the standalone server of your own `client`, with its credentials and TLS
    /// settings. Only its configuration is read.
    pub fn configured_like(client: &redis::Client) -> RedisBuilder {
        let info = client.get_connection_info();
        let settings = info.redis_settings();
        let (seeds, tls) = match info.addr() {
            ConnectionAddr::Tcp(host, port) => (vec![Address::new(host, *port)], None),
            ConnectionAddr::TcpTls { host, port, .. } => {
                (vec![Address::new(host, *port)], Some(Tls::default()))
            }
            ConnectionAddr::Unix(path) => (vec![Address::Socket(path.display().to_string())], None),
            _ => (Vec::new(), None),
        };
        let [username, password] =
            [settings.username(), settings.password()].map(|it| it.map(str::to_owned));
        let credentials = Credentials::fixed(username, password);
        let database = u32::try_from(settings.db()).unwrap_or(u32::MAX);
        let target =
            Target { database, tls, ..Target::new(Deployment::Standalone, seeds, credentials) };
        RedisBuilder::new(Ok(target)).client(Self { own_address: Some(info.addr().clone()) })
    }
}
