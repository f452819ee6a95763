//! The builder's TLS options, as rustls takes them.

use std::sync::Arc;

use cascache_core::{Error, ErrorKind};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{self, CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme,
};

use super::Server;

const DAMAGED: &str = "has no certificate that can be read: its base64 is damaged";

/// The provider that the program has installed, or else ring.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds everywhere")]
pub(super) fn crypto_provider() -> Arc<CryptoProvider> {
    let installed = CryptoProvider::get_default().cloned();
    installed.unwrap_or_else(|| crypto::ring::default_provider().into())
}

/// The configuration for `server`. Whatever its options do not set comes from the user's `own`.
pub(super) fn config(server: &Server, own: Option<&ClientConfig>) -> Result<ClientConfig, Error> {
    let provider = own.map_or_else(crypto_provider, |own| Arc::clone(own.crypto_provider()));
    let builder = || {
        let builder = ClientConfig::builder_with_provider(Arc::clone(&provider));
        builder
            .with_safe_default_protocol_versions()
            .map_err(|error| Error::new(ErrorKind::Config, error.to_string()))
    };
    let mut config = match own {
        Some(own) => own.clone(),
        None => builder()?.with_root_certificates(roots(server)).with_no_client_auth(),
    };
    if let Some((chain, key)) = server.tls_client_certificate() {
        let builder = builder()?.with_root_certificates(RootCertStore::empty());
        let key = PrivateKeyDer::from_pem_slice(key.as_bytes()).ok();
        let certified =
            key.and_then(|key| builder.with_client_auth_cert(certificates(chain), key).ok());
        let requirement = "needs a certificate and the key that belongs to it, not encrypted";
        let certified =
            certified.ok_or_else(|| Error::bad_option("tls_client_certificate", requirement))?;
        config.client_auth_cert_resolver = certified.client_auth_cert_resolver;
    }
    let verifier: Arc<dyn ServerCertVerifier> =
        match (server.tls_pinned_certificate(), server.tls_roots()) {
            (Some(pem), _) if certificates(pem).is_empty() => {
                return Err(Error::bad_option("tls_pinned_certificate", DAMAGED));
            }
            (Some(pem), _) => Arc::new(Pinned {
                certificates: certificates(pem),
                algorithms: provider.signature_verification_algorithms,
            }),
            (None, Some(_)) => {
                WebPkiServerVerifier::builder_with_provider(roots(server).into(), provider)
                    .build()
                    .map_err(|_| Error::bad_option("tls_roots", DAMAGED))?
            }
            (None, None) => return Ok(config),
        };
    config.dangerous().set_certificate_verifier(verifier);
    // A session that the user's own client has stored would be resumed with no check.
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}

fn certificates(pem: &str) -> Vec<CertificateDer<'static>> {
    CertificateDer::pem_slice_iter(pem.as_bytes()).flatten().collect()
}

fn roots(server: &Server) -> RootCertStore {
    let mut roots = RootCertStore::empty();
    let of_system = || rustls_native_certs::load_native_certs().certs;
    roots.add_parsable_certificates(server.tls_roots().map_or_else(of_system, certificates));
    roots
}

/// Accepts a server that presents one of these certificates, and proves that it has the key.
#[derive(Debug)]
struct Pinned {
    certificates: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        presented: &CertificateDer<'_>,
        _intermediates: &[CertificateDer<'_>],
        _name: &ServerName<'_>,
        _ocsp: &[u8],
        _now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        if self.certificates.iter().any(|pinned| pinned == presented) {
            Ok(ServerCertVerified::assertion())
        } else {
            Err(CertificateError::ApplicationVerificationFailure.into())
        }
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
