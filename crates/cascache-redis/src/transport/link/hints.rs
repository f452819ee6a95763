//! Why a server could not be connected to, and what to do about it.

use std::time::Duration;

use cascache_core::{Error, ErrorKind};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::writability;
use crate::config::{Address, Target};
use crate::transport::request::CHECK_CREDENTIALS;

/// A server that turns a client away says so at once.
const WAIT_FOR_GREETING: Duration = Duration::from_millis(250);

const WRONG_NAME: &[&str] = &["notvalidforname", "not valid for name"];

/// The error to report for `cause`, which a client gave when it tried to reach `address`.
pub(super) async fn explain(target: &Target, address: &Address, cause: Error) -> Error {
    let (kind, explanation) = explanation(target, address, &cause).await;
    let message = format!("cannot connect to Redis at {address}: {explanation}");
    Error::new(kind, message).with_source(cause)
}

async fn explanation(target: &Target, address: &Address, cause: &Error) -> (ErrorKind, String) {
    let mut problem = cause.to_string();
    if let Some(cure) = writability::cure(&problem) {
        return (ErrorKind::Unavailable, format!("{}{cure}", problem.trim_end_matches('.')));
    }
    if mentions(&problem, &["db index is out of range", "select is not allowed"]) {
        let setting =
            if target.is_cluster() { "`cluster-databases` of Valkey 9" } else { "`databases`" };
        let explanation = format!(
            "the server has no database {}; name another in the URL, or raise the setting {setting}",
            target.database
        );
        return (ErrorKind::Config, explanation);
    }
    let is_hang_up = cause.kind() == ErrorKind::Unavailable
        && !mentions(&problem, &["refused", "certificate", "alert", "max number"]);
    if is_hang_up && let Some(greeting) = refusal_from(address).await {
        problem = greeting;
    }
    let hint = hint(target, address, cause.kind(), &problem);
    (cause.kind(), format!("{problem}{hint}"))
}

pub(super) fn is_about_the_name(error: &Error) -> bool {
    mentions(error.message(), WRONG_NAME)
}

/// A server that is full writes why and hangs up, and clients report only the hang-up.
async fn refusal_from(address: &Address) -> Option<String> {
    let mut line = [0; 128];
    let greeting = async {
        match address {
            Address::Tcp { host, port } => {
                TcpStream::connect((host.as_str(), *port)).await?.read(&mut line).await
            }
            #[cfg(unix)]
            Address::Socket(path) => {
                tokio::net::UnixStream::connect(path).await?.read(&mut line).await
            }
            #[cfg(not(unix))]
            Address::Socket(_) => Ok(0),
        }
    };
    let len = timeout(WAIT_FOR_GREETING, greeting).await.ok()?.ok()?;
    let line = str::from_utf8(line[..len].strip_prefix(b"-")?).ok()?;
    Some(line.split(char::is_control).next()?.to_owned())
}

fn hint(target: &Target, address: &Address, kind: ErrorKind, problem: &str) -> String {
    let hint = match (kind, &target.tls) {
        (ErrorKind::Denied, _) if target.credential_source.is_some() => {
            "; check the user and password that the `credentials` callback returns"
        }
        (ErrorKind::Denied, _) => CHECK_CREDENTIALS,
        (ErrorKind::Config, _) => "",
        _ if mentions(problem, &["max number of clients"]) => {
            "; raise the server's `maxclients`, or close other clients"
        }
        _ if matches!(address, Address::Socket(_)) => {
            "; check that it is running with that `unixsocket`, and that `unixsocketperm` lets this user in"
        }
        (_, None) => "; check that it is running there, and whether it expects TLS",
        // An alert is the server's verdict on us.
        (_, Some(tls)) if mentions(problem, &["alert"]) => match tls.client_certificate {
            None => {
                "; the server seems to want a client certificate: pass one to `tls_client_certificate`"
            }
            Some(_) => "; the server does not accept the certificate in `tls_client_certificate`",
        },
        (_, Some(tls)) if mentions(problem, &["certificate"]) => {
            let ignored =
                if target.says_insecure { "; the URL's `#insecure` is ignored" } else { "" };
            let cure = if tls.pinned.is_some() {
                "the server's certificate is not the one in `tls_pinned_certificate`"
            } else if mentions(problem, WRONG_NAME) {
                "pass the name that the certificate is for to `tls_server_name`"
            } else if mentions(problem, &["expired", "not valid yet", "notvalidyet"]) {
                "renew the certificate, or trust it as it is with `tls_pinned_certificate`"
            } else if mentions(problem, &["causedasendentity"]) {
                "the certificate is self-signed, so pass it to `tls_pinned_certificate`"
            } else {
                "pass a self-signed certificate to `tls_pinned_certificate`, or the private authority that signed it to `tls_roots`"
            };
            return format!("{ignored}; {cure}");
        }
        (_, Some(_)) => {
            "; check that it is running there, speaks TLS and is below its `maxclients`, and whether it \
             wants a `tls_client_certificate`"
        }
    };
    hint.to_owned()
}

/// The clients pass on what rustls says as text, some as its `Debug` and some as its `Display`.
fn mentions(text: &str, words: &[&str]) -> bool {
    let text = text.to_lowercase();
    words.iter().any(|word| text.contains(word))
}
