//! Opening sessions, on servers that can be followed.

use std::time::{Duration, Instant};

use cascache_core::{Error, ErrorKind};
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_postgres::{Client, SimpleQueryMessage};

use super::errors;
use super::target::Target;

const OLDEST_VERSION: u32 = 14;

#[cfg(feature = "tls")]
use super::tls::{Connector, connector};

#[cfg(not(feature = "tls"))]
type Connector = tokio_postgres::NoTls;

#[cfg(not(feature = "tls"))]
fn connector(options: &super::target::TlsOptions) -> Result<Connector, Error> {
    use super::target::SslMode;

    if !matches!(options.mode, SslMode::Disable | SslMode::Prefer) {
        let message = "the URL's `sslmode` needs TLS: enable the `tls` feature of cascache";
        return Err(Error::new(ErrorKind::Config, message));
    }
    Ok(tokio_postgres::NoTls)
}

pub(crate) struct Dialer {
    target: Target,
    tls: Connector,
    timeout: Duration,
}

pub(super) struct Session {
    pub(super) client: Client,
    pub(super) opened: Instant,
    /// Drives the socket, which closes when this is dropped.
    driver: JoinSet<Result<(), tokio_postgres::Error>>,
}

impl Dialer {
    pub(crate) fn new(target: Target, timeout: Duration) -> Result<Self, Error> {
        Ok(Self { tls: connector(&target.tls)?, target, timeout })
    }

    pub(super) fn address(&self) -> &str {
        &self.target.address
    }

    pub(super) fn search_path(&self) -> Option<&str> {
        self.target.search_path.as_deref()
    }

    pub(super) async fn open(&self) -> Result<Session, Error> {
        let opened = timeout(self.timeout, self.open_untimed()).await;
        opened.map_err(|_| errors::silent(self.address(), "connect_timeout", self.timeout))?
    }

    async fn open_untimed(&self) -> Result<Session, Error> {
        let failed = |error| errors::of_connecting(self.address(), &error);
        #[allow(clippy::clone_on_copy, reason = "it is `Copy` only without TLS")]
        let tls = self.tls.clone();
        let (client, driver) = self.target.config.connect(tls).await.map_err(failed)?;
        let session =
            Session { client, opened: Instant::now(), driver: JoinSet::from_iter([driver]) };

        let question =
            "SELECT current_setting('server_version_num')::int / 10000, pg_is_in_recovery()";
        let replies = session.client.simple_query(question).await.map_err(failed)?;
        let answer = replies.iter().find_map(|reply| match reply {
            SimpleQueryMessage::Row(row) => row.get(0)?.parse::<u32>().ok().zip(row.get(1)),
            _ => None,
        });
        match answer {
            Some((OLDEST_VERSION.., "f")) => Ok(session),
            Some((OLDEST_VERSION.., _)) => Err(errors::standby(self.address())),
            _ => Err(Error::new(
                ErrorKind::Config,
                format!(
                    "PostgreSQL at {} is too old; upgrade to {OLDEST_VERSION} or later",
                    self.address()
                ),
            )),
        }
    }
}

impl Drop for Session {
    /// With its client gone, the driver says goodbye, which spares the server's log a complaint. One
    /// that is waiting for a silent server would never end, so it is given only a moment.
    fn drop(&mut self) {
        let mut driver = std::mem::take(&mut self.driver);
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { timeout(Duration::from_secs(1), driver.join_next()).await });
        }
    }
}
