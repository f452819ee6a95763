//! Certificates, and servers that speak TLS. The tests of the command-line tool use this too.

use std::sync::Arc;
use std::thread;

use cascache_testkit::servers::{Server, free_port};
use rcgen::{BasicConstraints, CertificateParams, IsCa, Issuer, KeyPair};
use tempfile::NamedTempFile;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::oneshot;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{self, RootCertStore, ServerConfig};

/// A certificate and its key, in PEM.
#[derive(Clone)]
pub(crate) struct Identity {
    pub(crate) certificate: String,
    pub(crate) key: String,
}

impl Identity {
    /// Self-signed, and marked as an authority, as `openssl req -x509` makes them.
    pub(crate) fn authority() -> Self {
        let key = KeyPair::generate().unwrap();
        Self { certificate: authority().self_signed(&key).unwrap().pem(), key: key.serialize_pem() }
    }

    pub(crate) fn issue(&self, name: &str) -> Self {
        let issuer = Issuer::new(authority(), KeyPair::from_pem(&self.key).unwrap());
        let key = KeyPair::generate().unwrap();
        let certificate =
            CertificateParams::new([name.into()]).unwrap().signed_by(&key, &issuer).unwrap();
        Self { certificate: certificate.pem(), key: key.serialize_pem() }
    }

    /// A file with both.
    pub(crate) fn file(&self) -> NamedTempFile {
        let file = NamedTempFile::new().unwrap();
        std::fs::write(&file, [&*self.certificate, &self.key].concat()).unwrap();
        file
    }

    pub(crate) fn der(&self) -> (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>) {
        let certificate = CertificateDer::from_pem_slice(self.certificate.as_bytes()).unwrap();
        (vec![certificate], PrivateKeyDer::from_pem_slice(self.key.as_bytes()).unwrap())
    }

    pub(crate) fn as_roots(&self) -> RootCertStore {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(self.der().0);
        roots
    }
}

fn authority() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(rcgen::DnType::CommonName, "authority");
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
}

#[allow(deprecated, reason = "ring is the provider that cascache builds with")]
pub(crate) fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Clients {
    Anyone,
    /// Only those with a certificate from the authority.
    Certified,
}

/// A server with a TLS port. One that was built without TLS gets it from a relay.
pub(crate) struct TlsServer {
    pub(crate) server: Server,
    pub(crate) port: u16,
    _files: [NamedTempFile; 2],
    _relay: Option<oneshot::Sender<()>>,
}

impl TlsServer {
    /// In `config`, `<tls port>` stands for that.
    pub(crate) fn start(
        authority: &Identity,
        own: &Identity,
        clients: Clients,
        config: &str,
    ) -> Self {
        let port = free_port();
        let files = [authority.file(), own.file()];
        let config = config.replace("<tls port>", &port.to_string());
        let launch = if config.starts_with("sentinel") {
            Server::try_sentinel
        } else {
            Server::try_with_config
        };
        let [roots, pem] = [0, 1].map(|at| files[at].path());
        let asks = if clients == Clients::Certified { "yes" } else { "no" };
        let tls = format!(
            "tls-port {port}\ntls-cert-file {pem:?}\ntls-key-file {pem:?}\ntls-ca-cert-file {roots:?}\n\
             tls-auth-clients {asks}\ntls-replication yes\n{config}"
        );
        let (server, relay) = launch(&tls).map(|server| (server, None)).unwrap_or_else(|_| {
            let server = launch(&config).unwrap();
            let relay = relay(port, server.port(), relay_config(authority, own, clients));
            (server, Some(relay))
        });
        Self { server, port, _files: files, _relay: relay }
    }

    pub(crate) fn url(&self) -> String {
        format!("rediss://127.0.0.1:{}", self.port)
    }
}

fn relay_config(authority: &Identity, own: &Identity, clients: Clients) -> ServerConfig {
    let config = ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .unwrap();
    let verifier =
        WebPkiClientVerifier::builder_with_provider(authority.as_roots().into(), provider());
    let config = match clients {
        Clients::Anyone => config.with_no_client_auth(),
        Clients::Certified => config.with_client_cert_verifier(verifier.build().unwrap()),
    };
    let (chain, key) = own.der();
    config.with_single_cert(chain, key).unwrap()
}

/// Runs until the sender is dropped.
fn relay(port: u16, upstream: u16, config: ServerConfig) -> oneshot::Sender<()> {
    let listener = std::net::TcpListener::bind(("127.0.0.1", port)).unwrap();
    let (stop, stopped) = oneshot::channel();
    listener.set_nonblocking(true).unwrap();
    let acceptor = tokio_rustls::TlsAcceptor::from(Arc::new(config));
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.spawn(async move {
        let listener = TcpListener::from_std(listener).unwrap();
        while let Ok((socket, _)) = listener.accept().await {
            let handshake = acceptor.accept(socket).into_fallible();
            tokio::spawn(async move {
                match handshake.await {
                    Ok(mut client) => {
                        let mut server = TcpStream::connect(("127.0.0.1", upstream)).await?;
                        tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
                    }
                    // Closing with unread bytes would reset the socket, and lose the alert.
                    Err((_, mut socket)) => {
                        tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(drop)
                    }
                }
            });
        }
    });
    thread::spawn(move || runtime.block_on(stopped));
    stop
}
