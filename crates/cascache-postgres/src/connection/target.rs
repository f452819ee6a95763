//! Reading a URL. Errors never quote it, since it may hold a password.

use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use percent_encoding::percent_decode_str;
use tokio_postgres::Config;
use tokio_postgres::config::{self, Host, TargetSessionAttrs};

/// The parameters that are passed on to the driver. It refuses any that it does not know.
const DRIVER_PARAMETERS: [&str; 18] = [
    "application_name",
    "channel_binding",
    "connect_timeout",
    "dbname",
    "host",
    "hostaddr",
    "keepalives",
    "keepalives_idle",
    "keepalives_interval",
    "keepalives_retries",
    "load_balance_hosts",
    "options",
    "password",
    "port",
    "sslnegotiation",
    "target_session_attrs",
    "tcp_user_timeout",
    "user",
];
/// Well before a NAT or a load balancer forgets an idle socket.
const KEEPALIVE: Duration = Duration::from_secs(30);

pub(crate) struct Target {
    pub(super) config: Config,
    /// The hosts and ports, for messages.
    pub(super) address: String,
    pub(super) tls: TlsOptions,
    /// Where the application's own driver looks for tables, if its URL says so.
    pub(super) search_path: Option<String>,
}

/// The `ssl` parameters. Certificates and keys are the paths of PEM files.
#[derive(Default)]
pub(super) struct TlsOptions {
    pub(super) mode: SslMode,
    pub(super) roots: Option<String>,
    pub(super) certificate: Option<String>,
    pub(super) key: Option<String>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum SslMode {
    Disable,
    #[default]
    Prefer,
    Require,
    VerifyCa,
    VerifyFull,
}

impl Target {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let text = text.trim_start_matches('\u{feff}').trim().trim_matches(['"', '\'']);
        let (base, query) = split(text)?;
        let mut tls = TlsOptions::default();
        let mut search_path = None;
        let mut passed_on = Vec::new();
        for parameter in query.split('&').filter(|it| !it.is_empty()) {
            let (name, value) = parameter.split_once('=').unwrap_or((parameter, ""));
            let value = percent_decode_str(value).decode_utf8_lossy().into_owned();
            match &*percent_decode_str(name).decode_utf8_lossy() {
                "sslmode" | "ssl-mode" | "ssl" => tls.mode = SslMode::parse(&value)?,
                "sslrootcert" | "ssl-root-cert" | "ssl-ca" => tls.roots = Some(value),
                "sslcert" | "ssl-cert" => tls.certificate = Some(value),
                "sslkey" | "ssl-key" => tls.key = Some(value),
                "schema" => search_path = Some(format!("\"{}\"", value.replace('"', "\"\""))),
                "search_path" | "currentSchema" | "options[search_path]" => {
                    search_path = Some(value)
                }
                name if DRIVER_PARAMETERS.contains(&name) => {
                    // The driver would take an `@` for the end of the password.
                    passed_on.push(parameter.replace('@', "%40"));
                }
                "sslaccept" | "sslsni" | "sslcompression" => {}
                // A slip here must not cost the encryption.
                name if name.starts_with("ssl") => {
                    return Err(bad_url("a parameter that begins with `ssl` is unknown"));
                }
                _ => {}
            }
        }
        if tls.roots.as_deref() == Some("system") {
            tls = TlsOptions { mode: SslMode::VerifyFull, roots: None, ..tls };
        }
        let config = configure(&format!("{base}?{}", passed_on.join("&")), tls.mode)?;
        Ok(Self { address: address_of(&config), config, tls, search_path })
    }
}

/// The URL before its query, and the query.
fn split(url: &str) -> Result<(&str, &str), Error> {
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(bad_url("it does not begin with postgres:// or postgresql://"));
    }
    let (base, query) = url.split_once('?').unwrap_or((url, ""));
    let is_password_cut =
        query.split('&').any(|it| it.split('=').next().is_some_and(|it| it.contains('@')));
    if is_password_cut || base.matches('@').count() > 1 {
        return Err(bad_url(
            "its password seems to have a `?` or an `@`, which are written %3F and %40",
        ));
    }
    Ok((base, query))
}

fn configure(url: &str, mode: SslMode) -> Result<Config, Error> {
    let mut config: Config = url.parse().map_err(|error: tokio_postgres::Error| {
        // The cause names an option, and never its value.
        let cause = std::error::Error::source(&error).map(ToString::to_string);
        bad_url(&cause.unwrap_or_else(|| error.to_string()))
    })?;
    config.ssl_mode(match mode {
        SslMode::Disable => config::SslMode::Disable,
        SslMode::Prefer => config::SslMode::Prefer,
        SslMode::Require | SslMode::VerifyCa | SslMode::VerifyFull => config::SslMode::Require,
    });
    config.keepalives_idle(config.get_keepalives_idle().min(KEEPALIVE));
    if config.get_application_name().is_none() {
        config.application_name("cascache");
    }
    match config.get_hosts().len().max(config.get_hostaddrs().len()) {
        0 => return Err(bad_url("it has no host")),
        1 => {}
        _ => {
            config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        }
    }
    Ok(config)
}

fn address_of(config: &Config) -> String {
    let ports = config.get_ports().iter().copied().cycle().chain(std::iter::repeat(5432));
    let addresses = config.get_hosts().iter().zip(ports).map(|(host, port)| match host {
        Host::Tcp(name) => format!("{name}:{port}"),
        #[cfg(unix)]
        Host::Unix(folder) => folder.display().to_string(),
    });
    addresses.collect::<Vec<_>>().join(",")
}

impl SslMode {
    fn parse(text: &str) -> Result<Self, Error> {
        match text {
            "disable" | "false" | "0" => Ok(Self::Disable),
            "allow" | "prefer" => Ok(Self::Prefer),
            "require" | "no-verify" | "true" | "1" => Ok(Self::Require),
            "verify-ca" => Ok(Self::VerifyCa),
            "verify-full" => Ok(Self::VerifyFull),
            _ => Err(bad_url(
                "`sslmode` is none of disable, prefer, require, verify-ca and verify-full",
            )),
        }
    }
}

fn bad_url(problem: &str) -> Error {
    let message = format!(
        "the PostgreSQL URL is invalid: {problem}. Write \
         postgres://user:password@host[:port]/database[?sslmode=..], and percent-encode the password"
    );
    Error::new(ErrorKind::Config, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_urls_that_hosted_services_print_are_read() {
        for (query, mode) in [
            ("", SslMode::Prefer),
            ("?sslmode=require&channel_binding=require", SslMode::Require),
            ("?sslmode=require&options=endpoint%3Dep-a-1", SslMode::Require),
            ("?pgbouncer=true&connection_limit=1&supa=base-pooler.x", SslMode::Prefer),
            ("?sslmode=verify-full&sslrootcert=/etc/ca.pem", SslMode::VerifyFull),
            ("?sslmode=verify-ca&statement-cache-capacity=0", SslMode::VerifyCa),
            ("?sslrootcert=system", SslMode::VerifyFull),
            ("?ssl=true&application_name=a@b", SslMode::Require),
        ] {
            let url =
                format!("\u{feff}'postgresql://app.x:p%40s#s/w@db.example:6543/shop{query}'\n");
            let target = Target::parse(&url).unwrap();
            assert_eq!((target.tls.mode, &*target.address), (mode, "db.example:6543"), "{query}");
            assert_eq!(target.config.get_password(), Some(&b"p@s#s/w"[..]));
            assert_eq!(target.config.get_dbname(), Some("shop"));
        }
    }

    #[test]
    fn a_bad_url_is_explained_without_its_password() {
        for (url, problem) in [
            ("app:hunter2@db/shop", "does not begin"),
            ("host=db password=hunter2", "does not begin"),
            ("postgres://app:a@hunter2@db/shop", "%40"),
            ("postgres://app:1?hunter2@db/shop", "%3F"),
            ("postgres://app:hunter2@db:port/shop", "`port`"),
            ("postgres://app:hunter2@/shop", "no host"),
            ("postgres://app:hunter2@db/shop?sslmode=yes", "`sslmode`"),
            ("postgres://app:hunter2@db/shop?sslmod=require", "begins with `ssl`"),
        ] {
            let message = Target::parse(url).err().unwrap().to_string();
            assert!(message.contains(problem) && !message.contains("hunter2"), "{url}: {message}");
        }
    }
}
