//! Where to connect, and the URLs that say so.

use cascache_core::{Error, ErrorKind};
use percent_encoding::percent_decode_str;
use url::Url;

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
    /// Errors never quote `url`, since it may hold a password.
    pub(crate) fn parse(url: &str) -> Result<Self, Error> {
        let url = Url::parse(url).map_err(|error| bad_url(&error.to_string()))?;
        let (protocol, deployment) = url.scheme().split_once('-').unwrap_or((url.scheme(), ""));
        let tls = match protocol {
            "redis" | "valkey" => None,
            "rediss" | "valkeys" => Some(Tls::default()),
            _ => return Err(bad_url("its scheme is unknown")),
        };
        let mut query = Query::parse(&url)?;
        let (deployment, default_port) = match deployment {
            "" => (Deployment::Standalone, 6379),
            "cluster" => (Deployment::Cluster, 6379),
            "sentinel" => {
                let service = query.service.take();
                let service = service.ok_or_else(|| bad_url("it lacks `?sentinelServiceName=`"))?;
                let credentials =
                    Credentials::fixed(query.sentinel_username, query.sentinel_password);
                (Deployment::Sentinel { service, credentials }, 26379)
            }
            _ => return Err(bad_url("its scheme is unknown")),
        };
        if query.service.is_some()
            || (matches!(deployment, Deployment::Standalone) && !query.nodes.is_empty())
        {
            return Err(bad_url(
                "its parameters need the scheme `redis-sentinel` or `redis-cluster`",
            ));
        }

        let host = url.host_str().ok_or_else(|| bad_url("it has no host"))?;
        let mut seeds = vec![Address::new(host, url.port().unwrap_or(default_port))];
        seeds.extend(query.nodes);
        let database = match url.path().trim_matches('/') {
            "" => 0,
            path => path.parse().map_err(|_| bad_url("its path is not a database number"))?,
        };
        if database != 0 && matches!(deployment, Deployment::Cluster) {
            return Err(bad_url("a Cluster has only database 0"));
        }
        let credentials =
            Credentials::fixed(decode(url.username())?, decode(url.password().unwrap_or(""))?);
        let says_insecure = url.fragment() == Some("insecure");
        Ok(Self { database, tls, says_insecure, ..Self::new(deployment, seeds, credentials) })
    }

    pub(crate) fn new(
        deployment: Deployment,
        seeds: Vec<Address>,
        credentials: Credentials,
    ) -> Self {
        let (database, tls, credential_source, says_insecure) = Default::default();
        Self { deployment, seeds, credentials, database, tls, credential_source, says_insecure }
    }

    pub(crate) fn is_cluster(&self) -> bool {
        matches!(self.deployment, Deployment::Cluster)
    }

    pub(crate) fn is_sentinel(&self) -> bool {
        matches!(self.deployment, Deployment::Sentinel { .. })
    }

    /// How to reach the data server at `address`.
    pub(crate) fn server(&self, address: &Address) -> Server {
        let (credentials, tls) = (self.credentials.clone(), self.tls.clone());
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
        let tls = Some(Tls { server_name: Some(seed.host.clone()), ..tls.clone() });
        Some(Server { tls, ..server.clone() })
    }
}

#[derive(Default)]
struct Query {
    nodes: Vec<Address>,
    service: Option<String>,
    sentinel_username: Option<String>,
    sentinel_password: Option<String>,
}

impl Query {
    fn parse(url: &Url) -> Result<Self, Error> {
        let mut query = Self::default();
        for (name, value) in url.query_pairs() {
            match &*name {
                "node" => query.nodes.push(
                    Address::parse(&value).ok_or_else(|| bad_url("a `node` is not host:port"))?,
                ),
                "sentinelServiceName" => query.service = Some(value.into()),
                "sentinelUsername" => query.sentinel_username = Some(value.into()),
                "sentinelPassword" => query.sentinel_password = Some(value.into()),
                _ => return Err(bad_url("it has an unknown parameter")),
            }
        }
        Ok(query)
    }
}

fn decode(text: &str) -> Result<Option<String>, Error> {
    let text = percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| bad_url("its credentials are not UTF-8"))?;
    Ok(Some(text.into_owned()).filter(|text| !text.is_empty()))
}

fn bad_url(problem: &str) -> Error {
    let message = format!(
        "the Redis URL is invalid: {problem}. Write redis://[user:password@]host[:port][/database], \
         redis-cluster://host:port[?node=host:port] or \
         redis-sentinel://host:port?sentinelServiceName=name; rediss in place of redis for TLS; \
         and percent-encode the password"
    );
    Error::new(ErrorKind::Config, message)
}

#[cfg(any(feature = "fred", feature = "redis-rs"))]
pub(crate) fn tls_is_not_built_in() -> Error {
    Error::new(ErrorKind::Config, "a rediss URL needs TLS: enable the `tls` feature of cascache")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_of_a_url_is_read() {
        let url = "rediss-sentinel://app:p%40ss@[::1]/2?sentinelServiceName=main&node=b:7&sentinelPassword=s";
        let target = Target::parse(url).unwrap();
        assert_eq!(target.seeds, [Address::new("::1", 26379), Address::new("b", 7)]);
        let (server, sentinel) =
            (target.server(&target.seeds[0]), target.sentinel(&target.seeds[0]).unwrap());
        assert_eq!((server.username(), server.password()), (Some("app"), Some("p@ss")));
        assert_eq!((server.database(), server.uses_tls()), (2, true));
        assert_eq!(
            (sentinel.username(), sentinel.password(), sentinel.database()),
            (None, Some("s"), 0)
        );
        assert!(!format!("{target:?}").contains("p@ss"));
    }

    #[test]
    fn valkey_is_another_word_for_redis() {
        for rest in
            ["://host/1", "s://host", "-cluster://host", "s-sentinel://host?sentinelServiceName=a"]
        {
            let [valkey, redis] =
                ["valkey", "redis"].map(|word| Target::parse(&format!("{word}{rest}")));
            assert_eq!(format!("{:?}", valkey.unwrap()), format!("{:?}", redis.unwrap()));
        }
    }

    #[test]
    fn a_bad_url_is_explained_without_its_password() {
        for (url, problem) in [
            ("localhost:6379", "scheme is unknown"),
            ("http://:hunter2@host", "scheme is unknown"),
            ("redis://:hunter2@host:port", "invalid port"),
            ("redis://:hunter2@host/cache", "database number"),
            ("redis://:hunter2@host?node=b:1", "need the scheme"),
            ("redis://host?password=hunter2", "unknown parameter"),
            ("redis-cluster://host/1", "only database 0"),
            ("redis-sentinel://:hunter2@host", "lacks"),
            ("redis:", "no host"),
        ] {
            let message = Target::parse(url).unwrap_err().to_string();
            assert!(message.contains(problem) && !message.contains("hunter2"), "{url}: {message}");
        }
    }
}
