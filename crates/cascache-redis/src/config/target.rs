//! Where to connect.

use std::hash::{DefaultHasher, Hash, Hasher};

use cascache_core::internal::StoreId;

use super::{Address, CredentialSource, Credentials, Server, Tls};

#[derive(Debug, Clone)]
pub(crate) struct Target {
    pub(crate) deployment: Deployment,
    /// The server itself, the Sentinels, or some nodes of the Cluster.
    pub(crate) seeds: Vec<Address>,
    pub(crate) credentials: Credentials,
    pub(crate) database: u32,
    pub(crate) tls: Option<Tls>,
    /// Asked in place of `credentials`.
    pub(crate) credential_source: Option<CredentialSource>,
    /// The URL ends in `#insecure`, which other clients honour.
    pub(crate) says_insecure: bool,
}

#[derive(Debug, Clone)]
pub(crate) enum Deployment {
    Standalone,
    Sentinel { service: String, credentials: Credentials },
    Cluster,
}

impl Target {
    pub(crate) fn new(
        deployment: Deployment,
        seeds: Vec<Address>,
        credentials: Credentials,
    ) -> Self {
        Self {
            deployment,
            seeds,
            credentials,
            database: Default::default(),
            tls: Default::default(),
            credential_source: Default::default(),
            says_insecure: Default::default(),
        }
    }

    /// Equal for targets that name the same servers and database.
    pub(crate) fn id(&self) -> StoreId {
        let mut hasher = DefaultHasher::new();
        (&self.seeds, self.database).hash(&mut hasher);
        if let Deployment::Sentinel { service, .. } = &self.deployment {
            service.hash(&mut hasher);
        }
        StoreId(hasher.finish())
    }

    pub(crate) fn is_cluster(&self) -> bool {
        matches!(self.deployment, Deployment::Cluster)
    }

    pub(crate) fn is_sentinel(&self) -> bool {
        matches!(self.deployment, Deployment::Sentinel { .. })
    }

    /// How to reach the data server at `address`.
    pub(crate) fn server(&self, address: &Address) -> Server {
        let credentials = self.credentials.clone();
        let tls = self.tls.clone();
        Server { address: address.clone(), credentials, database: self.database, tls }
    }

    /// How to reach the Sentinel at `address`, if there are Sentinels.
    pub(crate) fn sentinel(&self, address: &Address) -> Option<Server> {
        let Deployment::Sentinel { credentials, .. } = &self.deployment else { return None };
        Some(Server { credentials: credentials.clone(), database: 0, ..self.server(address) })
    }

    /// `server` under the name in the URL, if it was announced by its IP address alone. Hosted
    /// services give all their nodes a certificate for that name.
    pub(crate) fn under_seed_name(&self, server: &Server) -> Option<Server> {
        let tls =
            server.tls.as_ref().filter(|tls| tls.server_name.is_none() && tls.pinned.is_none())?;
        let is_announced = server.address.is_ip() && !self.seeds.contains(&server.address);
        let seed = self.seeds.iter().find(|seed| is_announced && !seed.is_ip())?;
        let tls = Some(Tls { server_name: Some(seed.host().to_owned()), ..tls.clone() });
        Some(Server { tls, ..server.clone() })
    }
}

#[cfg(any(feature = "fred", feature = "redis-rs"))]
pub(crate) fn tls_is_not_built_in() -> cascache_core::Error {
    let message = "a rediss URL needs TLS: enable the `tls` feature of cascache";
    cascache_core::Error::new(cascache_core::ErrorKind::Config, message)
}
