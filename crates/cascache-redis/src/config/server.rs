use std::fmt;
use std::sync::Arc;

/// A server to connect to, and how.
#[derive(Debug, Clone)]
pub struct Server {
    pub(crate) address: Address,
    pub(crate) credentials: Credentials,
    pub(crate) database: u32,
    pub(crate) tls: Tls,
}

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) struct Address {
    pub(crate) host: String,
    pub(crate) port: u16,
}

#[derive(Clone, Default)]
pub(crate) struct Credentials {
    pub(crate) username: Option<String>,
    pub(crate) password: Option<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Tls {
    Off,
    On { roots_pem: Option<Arc<str>> },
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
        self.tls != Tls::Off
    }

    /// The certificates to trust in place of the system's, in PEM.
    pub fn tls_roots(&self) -> Option<&str> {
        match &self.tls {
            Tls::On { roots_pem } => roots_pem.as_deref(),
            Tls::Off => None,
        }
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

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").field("username", &self.username).finish_non_exhaustive()
    }
}
