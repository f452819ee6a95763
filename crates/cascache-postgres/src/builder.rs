use std::fmt;
use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use tokio::runtime::Handle;

use crate::connection::{Dialer, Target};
use crate::database::Database;
use crate::handle::Postgres;
use crate::options::Options;

/// The options of a [`Postgres`], from [`Postgres::builder`].
///
/// ```no_run
/// use std::time::Duration;
/// use cascache::Postgres;
///
/// # async fn example(url: &str) -> Result<(), cascache::Error> {
/// let postgres = Postgres::builder(url).max_lag(Duration::from_secs(1)).connect().await?;
/// # Ok(()) }
/// ```
#[must_use]
pub struct PostgresBuilder {
    target: Result<Target, Error>,
    options: Options,
}

impl Postgres {
    /// Connects with the default options, to a URL such as
    /// `postgres://user:password@host:5432/database?sslmode=verify-full`.
    ///
    /// `sslmode`, `sslrootcert`, `sslcert` and `sslkey` mean what they do to `psql`, and need the
    /// feature `tls`. With no `sslrootcert`, the system's certificates are trusted. Parameters that
    /// are meant for other drivers are ignored.
    ///
    /// ```no_run
    /// # async fn example() -> Result<(), cascache::Error> {
    /// let postgres = cascache::Postgres::connect("postgres://app@localhost/shop").await?;
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// As for [`PostgresBuilder::connect`].
    ///
    /// # Cancellation
    ///
    /// Nothing is left behind.
    pub async fn connect(url: &str) -> Result<Self, Error> {
        Self::builder(url).connect().await
    }

    /// Starts to set the options of a connection to [`url`](Self::connect). [`PostgresBuilder`] has an
    /// example.
    pub fn builder(url: &str) -> PostgresBuilder {
        PostgresBuilder { target: Target::parse(url), options: Options::default() }
    }
}

impl PostgresBuilder {
    /// How long after a commit a read may still return a value from before it: 5 s by default. A cache
    /// that is further behind than this misses.
    ///
    /// With zero, no read that starts after a commit does. Each read then waits for a query, which
    /// it shares with the other reads of that moment.
    pub fn max_lag(mut self, limit: Duration) -> Self {
        self.options.max_lag = limit;
        self
    }

    /// The deadline of each query of the log: 2 s by default.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.options.timeout = timeout;
        self
    }

    /// The deadline for opening a connection: 5 s by default.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.options.connect_timeout = timeout;
        self
    }

    /// The deadline of [`sync`](Postgres::sync): 10 s by default.
    pub fn sync_timeout(mut self, timeout: Duration) -> Self {
        self.options.sync_timeout = timeout;
        self
    }

    /// How long a change is kept in the log: at least this, 2 minutes by default, and at most about
    /// twice as long. A cache that falls further behind is cleared. Of all who follow one database,
    /// the shortest counts.
    pub fn log_retention(mut self, time: Duration) -> Self {
        self.options.log_retention = time;
        self
    }

    /// Connects, and checks that the server can be followed.
    ///
    /// # Errors
    ///
    /// If an option or the URL is wrong, or the server is unreachable, refuses the credentials, is
    /// older than PostgreSQL 14, or is a standby.
    pub async fn connect(self) -> Result<Postgres, Error> {
        let postgres = self.connect_lazy()?;
        postgres.database.ready().await?;
        Ok(postgres)
    }

    /// Returns at once and connects when it has to, so that a service can start while the database is
    /// down. What [`connect`](Self::connect) would report comes as an event instead.
    ///
    /// # Errors
    ///
    /// If an option or the URL is wrong, or there is no Tokio runtime.
    pub fn connect_lazy(self) -> Result<Postgres, Error> {
        let options = self.options.checked()?;
        let dialer = Dialer::new(self.target?, options.connect_timeout)?;
        let runtime = Handle::try_current().map_err(|_| {
            Error::new(ErrorKind::Config, "connect to PostgreSQL within a Tokio runtime")
        })?;
        Ok(Postgres { database: Database::new(dialer, options, runtime) })
    }
}

impl fmt::Debug for PostgresBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresBuilder").field("options", &self.options).finish_non_exhaustive()
    }
}
