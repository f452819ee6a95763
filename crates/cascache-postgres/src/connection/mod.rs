//! Running statements, with no state left in the session: a pooler may give each to another.

mod dialer;
mod errors;
mod target;
#[cfg(feature = "tls")]
mod tls;

use std::sync::Arc;
use std::time::{Duration, Instant};

use cascache_core::{Error, ErrorKind};
use tokio::sync::Mutex;
use tokio::time::timeout;
use tokio_postgres::{SimpleQueryMessage, SimpleQueryRow};

pub(crate) use self::dialer::Dialer;
use self::dialer::Session;
pub(crate) use self::errors::runtime_has_ended;
pub(crate) use self::target::Target;
use crate::spec::literal;

/// A primary that has been replaced may go on answering. Only a new session finds the other.
const LONGEST_SESSION: Duration = Duration::from_secs(30);

/// One session at a time, opened when it is needed. Statements take turns on it.
pub(crate) struct Connection {
    dialer: Arc<Dialer>,
    timeout: Duration,
    session: Mutex<Option<Session>>,
}

/// A row, with each column as text.
pub(crate) struct Row(SimpleQueryRow);

impl Row {
    /// `None` for NULL.
    pub(crate) fn text(&self, column: &str) -> Option<&str> {
        self.0.try_get(column).ok()?
    }
}

impl Connection {
    pub(crate) fn new(dialer: Dialer, timeout: Duration) -> Self {
        Self { dialer: Arc::new(dialer), timeout, session: Mutex::default() }
    }

    /// One to the same database, with a session of its own.
    pub(crate) fn another(&self, timeout: Duration) -> Self {
        Self { dialer: Arc::clone(&self.dialer), timeout, session: Mutex::default() }
    }

    pub(crate) fn address(&self) -> &str {
        self.dialer.address()
    }

    pub(crate) async fn query_one(&self, statement: &str) -> Result<Row, Error> {
        let row = self.query(statement).await?.pop();
        row.ok_or_else(|| Error::new(ErrorKind::Backend, "PostgreSQL gave no row"))
    }

    /// Runs `statement` in a transaction of its own. It must be safe to run twice.
    pub(crate) async fn query(&self, statement: &str) -> Result<Vec<Row>, Error> {
        let message = self.with_settings(statement);
        let mut slot = self.session.lock().await;
        // Out of its slot, it is closed if this is cancelled, and no late reply can meet another caller.
        let mut idle =
            slot.take().filter(|session| Instant::now() < session.opened + LONGEST_SESSION);
        loop {
            let was_idle = idle.is_some();
            let session = match idle.take() {
                Some(session) => session,
                None => self.dialer.open().await?,
            };
            let replies = timeout(self.timeout, session.client.simple_query(&message)).await;
            match replies.map_err(|_| errors::silent(self.address(), "timeout", self.timeout))? {
                Ok(replies) => {
                    *slot = Some(session);
                    return Ok(replies.into_iter().filter_map(row_of).collect());
                }
                // It may have been lost long ago, to a restart or a pooler.
                Err(error) if was_idle && errors::is_lost_session(&error) => {}
                Err(error) => {
                    *slot = errors::is_about_the_statement(&error).then_some(session);
                    return Err(errors::of_statement(self.address(), &error));
                }
            }
        }
    }

    /// Statements that are sent together form one transaction, so these settings end with it.
    ///
    /// A database may default to `SERIALIZABLE`, at which reading the log could make writers fail.
    fn with_settings(&self, statement: &str) -> String {
        let millis = self.timeout.as_millis().min(i32::MAX as u128);
        let search_path = self.dialer.search_path().map_or(String::new(), |path| {
            format!(
                "DO $$ BEGIN PERFORM set_config('search_path', {}, true); END $$; ",
                literal(path)
            )
        });
        format!(
            "SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL statement_timeout = {millis}; \
             {search_path}{statement}"
        )
    }
}

fn row_of(message: SimpleQueryMessage) -> Option<Row> {
    match message {
        SimpleQueryMessage::Row(row) => Some(Row(row)),
        _ => None,
    }
}
