use std::path::Path;

use super::{Address, Credentials, Tls};

/// A server to connect to, and how.
#[derive(Debug, Clone)]
pub struct Server {
    pub(crate) address: Address,
    pub(crate) credentials: Credentials,
    pub(crate) database: u32,
    pub(crate) tls: Option<Tls>,
}

impl Server {
    /// Its name or IP address, or the path of its [socket](Self::socket).
    pub fn host(&self) -> &str {
        self.address.host()
    }

    /// Its TCP port, or zero for a [socket](Self::socket).
    pub fn port(&self) -> u16 {
        self.address.port()
    }

    /// The Unix socket to connect to, in place of a host and a port.
    pub fn socket(&self) -> Option<&Path> {
        match &self.address {
            Address::Socket(path) => Some(Path::new(path)),
            Address::Tcp { .. } => None,
        }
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
