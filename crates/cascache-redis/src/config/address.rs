use std::fmt;
use std::net::IpAddr;

/// Where a server listens.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(crate) enum Address {
    Tcp {
        host: String,
        port: u16,
    },
    /// The path of a Unix socket.
    Socket(String),
}

impl Address {
    /// Reads `host:port`, where an IPv6 host may or may not be in brackets.
    pub(crate) fn parse(text: &str) -> Option<Self> {
        let (host, port) = text.rsplit_once(':')?;
        Some(Self::new(host, port.parse().ok()?))
    }

    pub(crate) fn new(host: &str, port: u16) -> Self {
        Self::Tcp { host: host.trim_matches(['[', ']']).to_owned(), port }
    }

    /// For a socket, its path.
    pub(crate) fn host(&self) -> &str {
        match self {
            Self::Tcp { host, .. } => host,
            Self::Socket(path) => path,
        }
    }

    /// For a socket, zero.
    pub(crate) fn port(&self) -> u16 {
        match self {
            Self::Tcp { port, .. } => *port,
            Self::Socket(_) => 0,
        }
    }

    pub(crate) fn is_ip(&self) -> bool {
        self.host().parse::<IpAddr>().is_ok()
    }

    /// A Cluster node that does not know its public name leaves it out, meaning the one we reached.
    pub(crate) fn or_host_of(self, speaker: &Self) -> Self {
        if self.host().is_empty() { Self::new(speaker.host(), self.port()) } else { self }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tcp { host, port } => write!(f, "{host}:{port}"),
            Self::Socket(path) => f.write_str(path),
        }
    }
}
