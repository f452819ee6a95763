use std::fmt;
use std::net::IpAddr;

use super::{Credentials, Tls};

/// A server to connect to, and how.
#[derive(Debug, Clone)]
pub struct Server {
    pub(crate) address: Address,
    pub(crate) credentials: Credentials,
    pub(crate) database: u32,
    pub(crate) tls: Option<Tls>,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub(crate) host: String,
    pub(crate) port: u16,
}

impl Server {
    /// Its name or IP address.
    pub fn host(&self) -> &str {
        &self.address.host
    }

    /// Its TCP port.
    pub fn port(&self) -> u16 {
        self.address.port
    }

    /// The ACL user to log in as.
    pub fn username(&self) -> Option<&str> {
        self.credentials.username.as_deref()
    }

    /// The password to log in with.
    pub fn password(&self) -> Option<&str> {
        self.credentials.password.as_deref()
    }

    /// The database to select.
    pub fn database(&self) -> u32 {
        self.database
    }

    /// Whether the connection must use TLS.
    pub fn uses_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// The certificates to trust in place of the system's, in PEM.
    pub fn tls_roots(&self) -> Option<&str> {
        self.tls.as_ref()?.roots.as_deref()
    }

    /// The only certificates that the server may present, in PEM. Nothing else is then checked of them.
    pub fn tls_pinned_certificate(&self) -> Option<&str> {
        self.tls.as_ref()?.pinned.as_deref()
    }

    /// The certificate chain to present to the server, and its key, in PEM.
    pub fn tls_client_certificate(&self) -> Option<(&str, &str)> {
        self.tls.as_ref()?.client_certificate.as_ref().map(|(chain, key)| (&**chain, &**key))
    }

    /// The name that the server's certificate must be valid for, in place of its host.
    pub fn tls_server_name(&self) -> Option<&str> {
        self.tls.as_ref()?.server_name.as_deref()
    }
}

impl Address {
    /// Reads `host:port`, where an IPv6 host may or may not be in brackets.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self::new(host, port.parse().ok()?))
    }

    pub(crate) fn new(host: &str, port: u16) -> Self {
        Self { host: host.trim_matches(['[', ']']).to_owned(), port }
    }

    pub(crate) fn is_ip(&self) -> bool {
        self.host.parse::<IpAddr>().is_ok()
    }

    /// A Cluster node that does not know its public name leaves it out, meaning the one we reached.
    pub(crate) fn or_host_of(self, speaker: &Self) -> Self {
        if self.host.is_empty() { Self::new(&speaker.host, self.port) } else { self }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.host, self.port)
    }
}
