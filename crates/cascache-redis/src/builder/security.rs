//! The options by which a connection and a server trust each other.

use std::error::Error as StdError;
use std::sync::Arc;

use cascache_core::{Error, ErrorKind};

use super::RedisBuilder;
use crate::config::{CredentialSource, Credentials};

impl RedisBuilder {
    /// Takes the password from `source`, in place of the URL, as IAM and Entra tokens need.
    ///
    /// It is called for each new socket, within the [`connect_timeout`](Self::connect_timeout), and
    /// again for a live one before its credentials [expire](Credentials::expires_in). So let it cache
    /// what is costly to get. Sentinels keep the credentials in the URL.
    ///
    /// ```no_run
    /// use std::time::Duration;
    /// use cascache::{Credentials, Redis};
    ///
    /// # async fn fetch_token() -> std::io::Result<String> { Ok(String::new()) }
    /// let builder = Redis::builder("rediss://app@cache.example.com").credentials(|| async {
    ///     let token = fetch_token().await?;
    ///     Ok::<_, std::io::Error>(Credentials::new(token).expires_in(Duration::from_secs(900)))
    /// });
    /// ```
    pub fn credentials<F, Fut, E>(mut self, source: F) -> Self
    where
        F: Fn() -> Fut + Send + Sync + 'static,
        Fut: Future<Output = Result<Credentials, E>> + Send + 'static,
        E: Into<Box<dyn StdError + Send + Sync>>,
    {
        self.credential_source = Some(CredentialSource(Arc::new(move || {
            let credentials = source();
            Box::pin(async {
                credentials.await.map_err(Into::into).map_err(|cause| {
                    let message = format!("the `credentials` callback failed: {cause}");
                    Error::new(ErrorKind::Unavailable, message).with_source(cause)
                })
            })
        })));
        self
    }

    /// The certificates, in PEM, that a `rediss` URL trusts in place of the system's.
    pub fn tls_roots(mut self, pem: &str) -> Self {
        self.tls.roots = Some(pem.into());
        self
    }

    /// Trusts exactly this certificate, in PEM, whoever signed it and whatever its names and dates:
    /// for a server whose certificate is self-signed. Of several in `pem`, the server may present any.
    pub fn tls_pinned_certificate(mut self, pem: &str) -> Self {
        self.tls.pinned = Some(pem.into());
        self
    }

    /// The certificate chain to present to a server that asks for one, and its key, both in PEM.
    pub fn tls_client_certificate(mut self, chain: &str, key: &str) -> Self {
        self.tls.client_certificate = Some((chain.into(), key.into()));
        self
    }

    /// The name that every server's certificate must be valid for.
    ///
    /// By default that is the host that is dialed. A node that a Cluster or a Sentinel announces by
    /// its IP address may also have a certificate for the name in the URL.
    pub fn tls_server_name(mut self, name: &str) -> Self {
        self.tls.server_name = Some(name.to_owned());
        self
    }
}
