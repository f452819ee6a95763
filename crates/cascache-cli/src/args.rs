//! The command line.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;
use std::{env, fs};

use cascache_core::internal::decode_text;
use cascache_core::{Error, ErrorKind};
use cascache_postgres::Postgres;
use cascache_redis::{Redis, RedisBuilder};
use clap::{Parser, Subcommand};

use crate::report::{Exit, Output, Report};

const EXIT_CODES: &str = "\
Exit codes:
  0  done
  1  a check has failed, or an invalidation is unconfirmed
  2  an argument is wrong, or the server is set up so that cascache refuses it
  3  a server cannot be reached, or refuses the command";

/// Checks the servers of cascache, inspects keys and invalidates them.
#[derive(Parser)]
#[command(name = "cascache", version, after_help = EXIT_CODES)]
pub(crate) struct Args {
    #[command(subcommand)]
    pub(crate) command: Command,
    /// Print one JSON object in place of text
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    pub(crate) connection: ConnectionArgs,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Check that each Redis primary is fit for the cache, and that the database is being followed
    Doctor {
        /// The namespace whose keys the ACL must allow
        #[arg(long, default_value = "doctor")]
        namespace: String,
    },
    /// Show the record of a key, and change nothing
    Inspect {
        namespace: String,
        key: String,
        /// Show the value too, escaped for the terminal
        #[arg(long)]
        value: bool,
    },
    /// Invalidate keys in every process, near caches included
    Invalidate {
        namespace: String,
        /// With none, or just `-`, they are read from standard input, one on each line
        #[arg(value_name = "KEY")]
        keys: Vec<String>,
    },
    /// Invalidate a whole namespace in every process, near caches included
    Clear { namespace: String },
    /// List the near nodes of a namespace, their leases and how far each lags
    Nodes { namespace: String },
    /// Remove the triggers of a namespace from the database
    Uninstall { namespace: String },
}

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
pub(crate) struct ConnectionArgs {
    /// The URL that the application connects to. In the variable, no other user can see its password
    #[arg(long, global = true, env = "REDIS_URL", hide_env_values = true)]
    url: Option<String>,
    /// The URL of the PostgreSQL that caches follow, for `doctor` and `uninstall`
    #[arg(long, global = true, env = "CASCACHE_DATABASE_URL", hide_env_values = true)]
    database_url: Option<String>,
    /// The deadline of each request, and for connecting
    #[arg(long, global = true, value_name = "MILLISECONDS", default_value_t = 3_000)]
    timeout: u64,
    /// Set this if the application sets the option of the same name
    #[arg(long, global = true)]
    allow_stale_after_failover: bool,
    /// Trust these PEM certificates in place of the system's
    #[arg(long, global = true, value_name = "FILE")]
    tls_roots: Option<PathBuf>,
    /// Trust exactly this PEM certificate, for a server whose own is self-signed
    #[arg(long, global = true, value_name = "FILE")]
    tls_pinned_certificate: Option<PathBuf>,
    /// Present this PEM certificate chain to the server
    #[arg(long, global = true, value_name = "FILE")]
    tls_client_certificate: Option<PathBuf>,
    /// The PEM key of the client certificate, unless that file has it too
    #[arg(long, global = true, value_name = "FILE")]
    tls_client_key: Option<PathBuf>,
    /// The name that the server's certificate must be valid for
    #[arg(long, global = true, value_name = "NAME")]
    tls_server_name: Option<String>,
}

/// Whether the application relies on the server's replication id.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stamps {
    Checked,
    Ignored,
}

impl Args {
    /// Otherwise it has printed the help, or what is wrong.
    pub(crate) fn read() -> Result<Self, ExitCode> {
        Self::try_parse().map_err(|error| {
            if !error.use_stderr() {
                error.exit();
            }
            let words: Vec<_> =
                env::args_os().map(|word| word.to_string_lossy().into_owned()).collect();
            // clap quotes what it does not understand, which may be a URL with its password.
            let urls = words.iter().filter(|word| word.contains("://"));
            let values = urls.map(|word| {
                word.split_once('=')
                    .filter(|_| word.starts_with('-'))
                    .map_or(&**word, |(_, url)| url)
            });
            let message =
                values.fold(error.to_string(), |message, url| message.replace(url, "[URL]"));
            let format =
                if words.iter().any(|word| word == "--json") { Output::Json } else { Output::Text };
            Report::of_failure(message.trim_start_matches("error: ").trim_end(), Exit::Usage)
                .print(format)
        })
    }

    pub(crate) fn format(&self) -> Output {
        if self.json { Output::Json } else { Output::Text }
    }
}

impl Command {
    pub(crate) fn namespace(&self) -> &str {
        let (Self::Doctor { namespace }
        | Self::Inspect { namespace, .. }
        | Self::Invalidate { namespace, .. }
        | Self::Clear { namespace }
        | Self::Nodes { namespace }
        | Self::Uninstall { namespace }) = self;
        namespace
    }
}

impl ConnectionArgs {
    pub(crate) fn stamps(&self) -> Stamps {
        if self.allow_stale_after_failover { Stamps::Ignored } else { Stamps::Checked }
    }

    pub(crate) fn names_redis(&self) -> bool {
        self.url.is_some()
    }

    /// `None` if no database is named.
    pub(crate) fn postgres(&self) -> Result<Option<Postgres>, Error> {
        let timeout = Duration::from_millis(self.timeout);
        let connect =
            |url| Postgres::builder(url).timeout(timeout).connect_timeout(timeout).connect_lazy();
        self.database_url.as_deref().map(connect).transpose()
    }

    pub(crate) fn builder(&self) -> Result<RedisBuilder, Error> {
        let url = self
            .url
            .as_deref()
            .ok_or_else(|| usage("name the server with `--url` or `REDIS_URL`"))?;
        let timeout = Duration::from_millis(self.timeout);
        // With room for every key, a failure never turns into clearing the namespace.
        let mut builder = Redis::builder(url)
            .timeout(timeout)
            .connect_timeout(timeout)
            .retry_capacity(usize::MAX);
        if self.allow_stale_after_failover {
            builder = builder.allow_stale_after_failover();
        }
        if let Some(file) = &self.tls_roots {
            builder = builder.tls_roots(&read(file)?);
        }
        if let Some(file) = &self.tls_pinned_certificate {
            builder = builder.tls_pinned_certificate(&read(file)?);
        }
        if let Some(name) = &self.tls_server_name {
            builder = builder.tls_server_name(name);
        }
        match (&self.tls_client_certificate, &self.tls_client_key) {
            (Some(chain), key) => Ok(builder
                .tls_client_certificate(&read(chain)?, &read(key.as_ref().unwrap_or(chain))?)),
            (None, Some(_)) => Err(usage("`--tls-client-key` needs `--tls-client-certificate`")),
            (None, None) => Ok(builder),
        }
    }
}

fn read(file: &Path) -> Result<String, Error> {
    let cannot_read = |why: &dyn Display| usage(&format!("cannot read {}: {why}", file.display()));
    let bytes = fs::read(file).map_err(|error| cannot_read(&error))?;
    decode_text(bytes).ok_or_else(|| cannot_read(&"it is not text; convert DER or PKCS #12 to PEM"))
}

pub(crate) fn usage(problem: &str) -> Error {
    Error::new(ErrorKind::Config, problem)
}
