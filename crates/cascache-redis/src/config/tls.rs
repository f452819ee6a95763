use std::fmt;
use std::sync::Arc;

use cascache_core::Error;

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
    /// Fails for an option that is set wrongly, or for any if the connection is not to use TLS.
    pub(crate) fn check(&self, uses_tls: bool) -> Result<(), Error> {
        const CERTIFICATES: &str = "needs PEM certificates and a rediss URL";
        let has_certificates = |pem: &Arc<str>| pem.contains("BEGIN CERTIFICATE");
        let has_both =
            |(chain, key): &(_, Arc<str>)| has_certificates(chain) && key.contains("PRIVATE KEY");
        for (option, is_valid, requirement) in [
            ("tls_roots", self.roots.as_ref().map(has_certificates), CERTIFICATES),
            ("tls_pinned_certificate", self.pinned.as_ref().map(has_certificates), CERTIFICATES),
            (
                "tls_client_certificate",
                self.client_certificate.as_ref().map(has_both),
                "needs a PEM certificate, its PEM key and a rediss URL",
            ),
            (
                "tls_server_name",
                self.server_name.as_ref().map(|name| !name.is_empty()),
                "needs a name and a rediss URL",
            ),
        ] {
            if is_valid.is_some_and(|is_valid| !is_valid || !uses_tls) {
                return Err(Error::bad_option(option, requirement));
            }
        }
        if self.pinned.is_some() && self.roots.is_some() {
            return Err(Error::bad_option(
                "tls_pinned_certificate",
                "takes the place of `tls_roots`; set only one",
            ));
        }
        Ok(())
    }
}

impl fmt::Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Tls").field("server_name", &self.server_name).finish_non_exhaustive()
    }
}
