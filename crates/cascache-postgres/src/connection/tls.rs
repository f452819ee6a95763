//! The URL's `ssl` parameters, as rustls takes them.

use std::sync::Arc;

use cascache_core::internal::{PemKind, decode_text, tidy_pem};
use cascache_core::{Error, ErrorKind};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};

use super::target::{SslMode, TlsOptions};

pub(super) type Connector = tokio_postgres_rustls::MakeRustlsConnect;

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds everywhere")]
pub(super) fn connector(options: &TlsOptions) -> Result<Connector, Error> {
    let installed = CryptoProvider::get_default().cloned();
    let provider = installed.unwrap_or_else(|| crypto::ring::default_provider().into());
    let verifier = CertificateCheck::new(options, provider.signature_verification_algorithms)?;
    let builder = ClientConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .map_err(|error| Error::new(ErrorKind::Config, error.to_string()))?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match &options.certificate {
        None => builder.with_no_client_auth(),
        Some(chain) => {
            let key = read("sslkey", options.key.as_ref().unwrap_or(chain), PemKind::PrivateKey)?;
            let chain = certificates("sslcert", chain)?;
            let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok();
            key.and_then(|key| builder.with_client_auth_cert(chain, key).ok()).ok_or_else(|| {
                Error::bad_option("sslkey", "needs the PEM key of `sslcert`, not encrypted")
            })?
        }
    };
    // A server asks for it under `sslnegotiation=direct`.
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(Connector::new(config))
}

fn read(parameter: &str, path: &str, kind: PemKind) -> Result<String, Error> {
    let bad = |problem| Error::bad_option(parameter, &format!("names {path}, which {problem}"));
    let bytes = std::fs::read(path).map_err(|error| bad(format!("cannot be read: {error}")))?;
    let text = decode_text(bytes).ok_or_else(|| bad("is not text; convert it to PEM".into()))?;
    tidy_pem(&text, kind).map_err(|cause| match kind {
        PemKind::Certificates => bad(format!("has no PEM certificate: {cause}")),
        PemKind::PrivateKey => bad(format!("has no PEM key: {cause}")),
    })
}

fn certificates(parameter: &str, path: &str) -> Result<Vec<CertificateDer<'static>>, Error> {
    let pem = read(parameter, path, PemKind::Certificates)?;
    let certificates: Vec<_> = CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect();
    if certificates.is_empty() {
        return Err(Error::bad_option(
            parameter,
            &format!("names {path}, whose base64 is damaged"),
        ));
    }
    Ok(certificates)
}

/// Checks as much of the server's certificate as `psql` would.
#[derive(Debug)]
struct CertificateCheck {
    mode: SslMode,
    roots: RootCertStore,
    /// Those of `sslrootcert`, which a server with a self-signed certificate presents itself.
    named: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl CertificateCheck {
    fn new(options: &TlsOptions, algorithms: WebPkiSupportedAlgorithms) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        let mut named = Vec::new();
        let mut mode = options.mode;
        match (&options.roots, mode) {
            (_, SslMode::Disable) | (None, SslMode::Prefer | SslMode::Require) => {}
            (None, SslMode::VerifyCa | SslMode::VerifyFull) => {
                roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
                // Anyone can get a certificate from a public authority, for a name of their own.
                mode = SslMode::VerifyFull;
            }
            (Some(path), _) => {
                named = certificates("sslrootcert", path)?;
                roots.add_parsable_certificates(named.clone());
                if mode != SslMode::VerifyFull {
                    mode = SslMode::VerifyCa;
                }
            }
        }
        Ok(Self { mode, roots, named, algorithms })
    }
}

impl ServerCertVerifier for CertificateCheck {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if matches!(self.mode, SslMode::VerifyCa | SslMode::VerifyFull) {
            let parsed = ParsedCertificate::try_from(presented)?;
            if !self.named.contains(presented) {
                let algorithms = self.algorithms.all;
                verify_server_cert_signed_by_trust_anchor(
                    &parsed,
                    &self.roots,
                    intermediates,
                    now,
                    algorithms,
                )?;
            }
            if self.mode == SslMode::VerifyFull {
                verify_server_name(&parsed, name)?;
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    #[allow(deprecated, reason = "as for `connector`")]
    fn the_roots_of_the_system_are_never_trusted_without_the_name() {
        let options = TlsOptions { mode: SslMode::VerifyCa, ..TlsOptions::default() };
        let algorithms = crypto::ring::default_provider().signature_verification_algorithms;
        assert_eq!(CertificateCheck::new(&options, algorithms).unwrap().mode, SslMode::VerifyFull);
    }
}
