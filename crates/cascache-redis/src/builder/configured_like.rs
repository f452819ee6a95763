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
    /// # async fn example(client: fred::clients::Client) -> Result<(), cascache_core::Error> {
    /// let redis = cascache_redis::client::fred_v10::Fred::configured_like(&client).connect().await?;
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
                    credentials: Credentials {
                        username: username.clone(),
                        password: password.clone(),
                    },
                }
            }
            _ => Deployment::Standalone,
        };
        let target = Target {
            deployment,
            seeds: config.server.hosts().iter().map(address).collect(),
            credentials: Credentials {
                username: config.username.clone(),
                password: config.password.clone(),
            },
            database: config.database.unwrap_or(0).into(),
            tls: if config.uses_tls() { Tls::On { roots_pem: None } } else { Tls::Off },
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
            ConnectionAddr::Tcp(host, port) => (vec![Address::new(host, *port)], Tls::Off),
            ConnectionAddr::TcpTls { host, port, .. } => {
                (vec![Address::new(host, *port)], Tls::On { roots_pem: None })
            }
            _ => (Vec::new(), Tls::Off),
        };
        let credentials = Credentials {
            username: settings.username().map(str::to_owned),
            password: settings.password().map(str::to_owned),
        };
        let database = u32::try_from(settings.db()).unwrap_or(u32::MAX);
        let target =
            Target { deployment: Deployment::Standalone, seeds, credentials, database, tls };
        RedisBuilder::new(Ok(target)).client(Self { own_address: Some(info.addr().clone()) })
    }
}
