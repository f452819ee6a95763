//! The driver's errors as ours, each with what to do about it.

use std::error::Error as _;
use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use tokio_postgres::error::{Severity, SqlState};

const GRANTS: &str = "GRANT USAGE ON SCHEMA cascache TO this_role; \
                      GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA cascache TO this_role";

pub(super) fn of_connecting(address: &str, error: &tokio_postgres::Error) -> Error {
    let cause = describe(error);
    let (kind, hint) = match error.code().map(SqlState::code) {
        _ if cause.contains("no encryption") || cause.contains("SSL required") => (
            ErrorKind::Denied,
            "; the server may want TLS: enable the `tls` feature, and set `sslmode`",
        ),
        Some("28000" | "28P01") => (ErrorKind::Denied, CHECK_CREDENTIALS),
        _ if cause.contains("password") || cause.contains("authentication") => {
            (ErrorKind::Denied, CHECK_CREDENTIALS)
        }
        Some("3D000") => (ErrorKind::Config, "; check the database's name in the URL"),
        Some(_) => (ErrorKind::Unavailable, ""),
        None if cause.contains("certificate") => (
            ErrorKind::Unavailable,
            "; check the host in the URL, and name the server's authority in `sslrootcert`",
        ),
        None if cause.contains("does not support TLS") => (ErrorKind::Config, "; check `sslmode`"),
        None => (ErrorKind::Unavailable, "; check that it is running there"),
    };
    Error::new(kind, format!("cannot connect to PostgreSQL at {address}: {cause}{hint}"))
}

const CHECK_CREDENTIALS: &str =
    "; check the user and password in the URL, and percent-encode them: a `%` is written `%25`";

pub(super) fn of_statement(address: &str, error: &tokio_postgres::Error) -> Error {
    let cause = describe(error);
    let (kind, message) = match error.code() {
        Some(&SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE) => (ErrorKind::Config, cause),
        Some(
            &(SqlState::INVALID_SCHEMA_NAME
            | SqlState::UNDEFINED_FUNCTION
            | SqlState::UNDEFINED_TABLE),
        ) => (
            ErrorKind::Config,
            format!(
                "cascache is not installed in this database ({cause}); call `Postgres::install`"
            ),
        ),
        // Our own refusals name their cure.
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) if cause.contains("; ") => {
            (ErrorKind::Denied, cause)
        }
        Some(&SqlState::INSUFFICIENT_PRIVILEGE) => (
            ErrorKind::Denied,
            format!(
                "{cause}; connect as the tables' owner, or grant USAGE on their schemas and run: {GRANTS}"
            ),
        ),
        // The second is what a standby says of an unlogged table.
        Some(&(SqlState::READ_ONLY_SQL_TRANSACTION | SqlState::FEATURE_NOT_SUPPORTED))
            if cause.contains("read-only") || cause.contains("recovery") =>
        {
            return standby(address);
        }
        Some(&(SqlState::QUERY_CANCELED | SqlState::LOCK_NOT_AVAILABLE)) => {
            (ErrorKind::Timeout, format!("PostgreSQL at {address}: {cause}"))
        }
        _ if is_lost_session(error) => {
            (ErrorKind::Unavailable, format!("PostgreSQL at {address}: {cause}"))
        }
        _ => (ErrorKind::Backend, format!("PostgreSQL at {address}: {cause}")),
    };
    Error::new(kind, message)
}

pub(super) fn is_lost_session(error: &tokio_postgres::Error) -> bool {
    error.as_db_error().is_none_or(|it| it.parsed_severity() != Some(Severity::Error))
}

/// Whether it names an object that is missing or forbidden, which another session would too.
pub(super) fn is_about_the_statement(error: &tokio_postgres::Error) -> bool {
    error.code().is_some_and(|code| ["42", "3F"].contains(&&code.code()[..2]))
}

pub(super) fn standby(address: &str) -> Error {
    let message = format!(
        "PostgreSQL at {address} is a standby, or read-only; connect to the primary, and load from it too"
    );
    Error::new(ErrorKind::Config, message)
}

pub(super) fn silent(address: &str, option: &str, limit: Duration) -> Error {
    let message =
        format!("PostgreSQL at {address} gave no answer within the `{option}` of {limit:?}");
    Error::new(ErrorKind::Timeout, message)
}

pub(crate) fn runtime_has_ended() -> Error {
    Error::new(ErrorKind::Closed, "the Tokio runtime of the PostgreSQL connection has ended")
}

/// Of the server's error only the message: its details may quote a row.
fn describe(error: &tokio_postgres::Error) -> String {
    match (error.as_db_error(), error.source()) {
        (Some(refusal), _) => refusal.message().to_owned(),
        (None, Some(cause)) => format!("{error}: {cause}"),
        (None, None) => error.to_string(),
    }
}
