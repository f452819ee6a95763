//! TLS under redis-rs, which can neither pin a certificate nor verify another name than the host.

use std::io;
use std::sync::Arc;

use cascache_core::{Error, ErrorKind};
use redis::io::tcp::socket2::SockRef;
use redis::{ConnectionAddr, ConnectionInfo};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::connection::{Connection, Stream};
use super::{failure, keepalive};
use crate::client::{Server, tls};

/// `info` has the TLS settings of the user's own client, if there is one.
pub(super) async fn open<C: Connection>(server: &Server, info: ConnectionInfo) -> Result<C, Error> {
    // redis-rs takes the process's provider, and panics if there is none and the build has two.
    let _ = (*tls::crypto_provider()).clone().install_default();
    let by_redis_rs = async |info| C::through(redis::Client::open(info)?).await;
    let (has_own_settings, is_insecure) = match info.addr() {
        ConnectionAddr::TcpTls { tls_params, insecure, .. } => (tls_params.is_some(), *insecure),
        _ => (false, false),
    };
    let sets_at_most_roots = server.tls_pinned_certificate().or(server.tls_server_name()).is_none()
        && server.tls_client_certificate().is_none();
    if sets_at_most_roots && (server.tls_roots().is_none() || is_insecure) {
        return by_redis_rs(info).await.map_err(failure);
    }
    let mut stream = handshake(server).await?;
    match await_acceptance(&mut stream).await {
        Ok(()) => C::over(stream, info.redis_settings()).await.map_err(failure),
        // The server seems to want a client certificate. redis-rs presents that of the user's client,
        // but only on a socket that it checks against that client's roots.
        Err(_) if has_own_settings && sets_at_most_roots => {
            by_redis_rs(info).await.map_err(|error| {
                failure(error).context(
                "redis-rs shares a client certificate only together with its own roots; pass it \
                     to `tls_client_certificate`",
            )
            })
        }
        Err(error) => Err(failure(error.into())),
    }
}

async fn handshake(server: &Server) -> Result<Stream, Error> {
    let name = server.tls_server_name().unwrap_or(server.host());
    let name = ServerName::try_from(name.to_owned()).map_err(|_| {
        Error::new(ErrorKind::Config, "the name to verify is no DNS name or IP address")
    })?;
    let connector = TlsConnector::from(Arc::new(tls::config(server, None)?));
    let connect = async {
        let socket = TcpStream::connect((server.host(), server.port())).await?;
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&keepalive())?;
        connector.connect(name, socket).await
    };
    connect.await.map_err(|error| failure(error.into()))
}

/// In TLS 1.3 a client learns only from a first reply that the server has accepted it.
async fn await_acceptance(stream: &mut Stream) -> io::Result<()> {
    stream.write_all(b"*1\r\n$4\r\nPING\r\n").await?;
    stream.flush().await?;
    while stream.read_u8().await? != b'\n' {}
    Ok(())
}
