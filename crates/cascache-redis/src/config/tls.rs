use std::fmt;
use std::sync::Arc;

use cascache_core::Error;
use cascache_core::internal::{PemKind, tidy_pem};

/// What the builder's `tls_` methods set. Certificates and keys are in PEM.
#[derive(Clone, Default)]
pub(crate) struct Tls {
    pub(crate) roots: Option<Arc<str>>,
    pub(crate) pinned: Option<Arc<str>>,
    /// The chain, and its key.
    pub(crate) client_certificate: Option<(Arc<str>, Arc<str>)>,
    pub(crate) server_name: Option<String>,
}

impl Tls {
    /// The same with its PEM tidied. Fails for an option that is set wrongly, or for any if the
    /// connection is not to use TLS.
    pub(crate) fn checked(self, uses_tls: bool) -> Result<Self, Error> {
        let tidy = |option, needs: &str, pem: Arc<str>, kind| match tidy_pem(&pem, kind) {
            Ok(pem) if uses_tls => Ok(Arc::from(pem)),
            Ok(_) => Err(Error::bad_option(option, needs)),
            Err(cause) => Err(Error::bad_option(option, &format!("{needs}, but {cause}"))),
        };
        let certificates = |option, pem| {
            tidy(option, "needs PEM certificates and a rediss URL", pem, PemKind::Certificates)
        };
        let identity = |(chain, key)| {
            let option = "tls_client_certificate";
            let needs = "needs a PEM certificate, its PEM key and a rediss URL";
            let chain = tidy(option, needs, chain, PemKind::Certificates)?;
            Ok::<_, Error>((chain, tidy(option, needs, key, PemKind::PrivateKey)?))
        };
        let tls = Self {
            roots: self.roots.map(|pem| certificates("tls_roots", pem)).transpose()?,
            pinned: self
                .pinned
                .map(|pem| certificates("tls_pinned_certificate", pem))
                .transpose()?,
            client_certificate: self.client_certificate.map(identity).transpose()?,
            server_name: self.server_name,
        };
        if tls.server_name.as_ref().is_some_and(|name| name.is_empty() || !uses_tls) {
            return Err(Error::bad_option("tls_server_name", "needs a name and a rediss URL"));
        }
        if tls.pinned.is_some() && tls.roots.is_some() {
            return Err(Error::bad_option(
                "tls_pinned_certificate",
                "takes the place of `tls_roots`; set only one",
            ));
        }
        Ok(tls)
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}
