//! Reading a URL. Errors never quote it, since it may hold a password.

use cascache_core::{Error, ErrorKind};
use percent_encoding::percent_decode_str;
use url::Url;

use super::{Address, Credentials, Deployment, Target, Tls};

const SOCKET_SCHEMES: [&str; 3] = ["unix", "redis+unix", "valkey+unix"];
const QUOTES: [(char, char); 4] = [('"', '"'), ('\'', '\''), ('`', '`'), ('\u{201c}', '\u{201d}')];
/// The parameters whose values may well have an `@`.
const FREE_TEXT: [&str; 7] = [
    "sentinelServiceName",
    "sentinelUsername",
    "sentinelPassword",
    "user",
    "username",
    "pass",
    "password",
];

impl Target {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let text = unwrapped(text);
        if text.starts_with('/') {
            return of_socket(text);
        }
        check_shape(text)?;
        match text.split_once(':') {
            Some((scheme, rest)) if SOCKET_SCHEMES.contains(&scheme) => of_socket(rest),
            _ => of_host(&parse(text)?),
        }
    }
}

/// `text` without what files and shells leave around a value.
fn unwrapped(text: &str) -> &str {
    let text = text.trim_start_matches('\u{feff}').trim();
    let inside = |(open, close)| text.strip_prefix(open)?.strip_suffix(close);
    QUOTES.into_iter().find_map(inside).unwrap_or(text)
}

/// Names the mistakes that the URL parser would misname, or not notice.
fn check_shape(text: &str) -> Result<(), Error> {
    let is_scheme = |it: &str| it.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
    let problem = match text.split_once("://") {
        _ if text.is_empty() => "it is empty",
        _ if QUOTES.iter().any(|(open, _)| text.starts_with(*open)) => "a quote is not closed",
        None if text.contains(',') && text.contains('=') => {
            "it is a connection string, as Azure prints one, and stands for \
             rediss://:password@host:port"
        }
        None if text.starts_with("unix:/") => return Ok(()),
        None => "it has no scheme, so put redis:// before it",
        Some((scheme, _)) if !is_scheme(scheme) => "something stands before its scheme",
        Some((_, rest)) if has_stray_at_sign(rest) => {
            "its password seems to have a `#`, `/` or `?`, which are written %23, %2F and %3F"
        }
        Some(_) => return Ok(()),
    };
    Err(bad_url(problem))
}

/// A `#`, `/` or `?` in a password ends the host early, and leaves the real one after an `@`.
fn has_stray_at_sign(after_scheme: &str) -> bool {
    // With nothing before the path there is no password, and a socket's path may have an `@`.
    let Some(end @ 1..) = after_scheme.find(['/', '?', '#']) else { return false };
    let is_free_text =
        |part: &str| part.split_once('=').is_some_and(|(name, _)| FREE_TEXT.contains(&name));
    after_scheme[end..].split(['?', '&', '#']).any(|part| part.contains('@') && !is_free_text(part))
}

fn of_host(url: &Url) -> Result<Target, Error> {
    let (protocol, deployment) = url.scheme().split_once('-').unwrap_or((url.scheme(), ""));
    let tls = match protocol {
        "redis" | "valkey" => None,
        "rediss" | "valkeys" => Some(Tls::default()),
        _ => return Err(bad_url("its scheme is unknown")),
    };
    let mut query = Query::parse(url)?;
    let (deployment, default_port) = match deployment {
        "" => (Deployment::Standalone, 6379),
        "cluster" => (Deployment::Cluster, 6379),
        "sentinel" => {
            let service = query.service.take();
            let service = service.ok_or_else(|| bad_url("it lacks `?sentinelServiceName=`"))?;
            let credentials = Credentials::fixed(query.sentinel_username, query.sentinel_password);
            (Deployment::Sentinel { service, credentials }, 26379)
        }
        _ => return Err(bad_url("its scheme is unknown")),
    };
    if query.service.is_some()
        || (matches!(deployment, Deployment::Standalone) && !query.nodes.is_empty())
    {
        return Err(bad_url("its parameters need the scheme `redis-sentinel` or `redis-cluster`"));
    }

    let host = url.host_str().ok_or_else(|| bad_url("it has no host"))?;
    let mut seeds = vec![Address::new(host, url.port().unwrap_or(default_port))];
    seeds.extend(query.nodes);
    let database = match url.path().trim_matches('/') {
        "" => 0,
        path => path.parse().map_err(|_| bad_url("its path is not a database number"))?,
    };
    let says_insecure = url.fragment() == Some("insecure");
    Ok(Target { database, tls, says_insecure, ..Target::new(deployment, seeds, credentials(url)?) })
}

/// `rest` follows the scheme. Clients differ in where they put the user and the password.
fn of_socket(rest: &str) -> Result<Target, Error> {
    let rest = rest.strip_prefix("//").unwrap_or(rest);
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let user = match authority.rsplit_once('@') {
        Some((user, _)) if !path.is_empty() => user,
        None if matches!(authority, "" | "localhost") && !path.is_empty() => "",
        _ => return Err(bad_url("the path of a socket comes after three slashes")),
    };
    let url = parse(&format!("unix://{user}@localhost{path}"))?;
    let mut credentials = credentials(&url)?;
    let mut database = 0;
    for (name, value) in url.query_pairs() {
        match &*name {
            "db" => {
                database = value.parse().map_err(|_| bad_url("`db` is not a database number"))?;
            }
            "user" | "username" => credentials.username = Some(value.into()),
            "pass" | "password" => credentials.password = Some(value.into()),
            _ => return Err(bad_url("it has an unknown parameter")),
        }
    }
    let socket = Address::Socket(percent_decode_str(url.path()).decode_utf8_lossy().into_owned());
    Ok(Target { database, ..Target::new(Deployment::Standalone, vec![socket], credentials) })
}

#[derive(Default)]
struct Query {
    nodes: Vec<Address>,
    service: Option<String>,
    sentinel_username: Option<String>,
    sentinel_password: Option<String>,
}

impl Query {
    fn parse(url: &Url) -> Result<Self, Error> {
        let mut query = Self::default();
        for (name, value) in url.query_pairs() {
            match &*name {
                "node" => query.nodes.push(
                    Address::parse(&value).ok_or_else(|| bad_url("a `node` is not host:port"))?,
                ),
                "sentinelServiceName" => query.service = Some(value.into()),
                "sentinelUsername" => query.sentinel_username = Some(value.into()),
                "sentinelPassword" => query.sentinel_password = Some(value.into()),
                _ => return Err(bad_url("it has an unknown parameter")),
            }
        }
        Ok(query)
    }
}

fn parse(text: &str) -> Result<Url, Error> {
    Url::parse(text).map_err(|error| bad_url(&error.to_string()))
}

fn credentials(url: &Url) -> Result<Credentials, Error> {
    Ok(Credentials::fixed(decode(url.username())?, decode(url.password().unwrap_or(""))?))
}

fn decode(text: &str) -> Result<Option<String>, Error> {
    let text = percent_decode_str(text)
        .decode_utf8()
        .map_err(|_| bad_url("its credentials are not UTF-8"))?;
    Ok(Some(text.into_owned()).filter(|text| !text.is_empty()))
}

fn bad_url(problem: &str) -> Error {
    let message = format!(
        "the Redis URL is invalid: {problem}. Write redis://[user:password@]host[:port][/database], \
         redis-cluster://host:port[?node=host:port], \
         redis-sentinel://host:port?sentinelServiceName=name or unix:///path; rediss in place of redis for TLS; \
         and percent-encode the password"
    );
    Error::new(ErrorKind::Config, message)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_of_a_url_is_read() {
        let url = "rediss-sentinel://app:p%40ss@[::1]/2?sentinelServiceName=main&node=b:7&sentinelPassword=s";
        let target = Target::parse(url).unwrap();
        assert_eq!(target.seeds, [Address::new("::1", 26379), Address::new("b", 7)]);
        let server = target.server(&target.seeds[0]);
        let sentinel = target.sentinel(&target.seeds[0]).unwrap();
        assert_eq!((server.username(), server.password()), (Some("app"), Some("p@ss")));
        assert_eq!((server.database(), server.uses_tls()), (2, true));
        assert_eq!(
            (sentinel.username(), sentinel.password(), sentinel.database()),
            (None, Some("s"), 0)
        );
        assert!(!format!("{target:?}").contains("p@ss"));
    }

    #[test]
    fn valkey_is_another_word_for_redis() {
        for rest in
            ["://host/1", "s://host", "-cluster://host", "s-sentinel://host?sentinelServiceName=a"]
        {
            let [valkey, redis] =
                ["valkey", "redis"].map(|word| Target::parse(&format!("{word}{rest}")));
            assert_eq!(format!("{:?}", valkey.unwrap()), format!("{:?}", redis.unwrap()));
        }
    }

    #[test]
    fn what_an_editor_or_a_shell_leaves_around_a_url_is_ignored() {
        let plain = format!("{:?}", Target::parse("redis://host/1").unwrap());
        for url in [
            "\u{feff}redis://host/1\r\n",
            " \"redis://host/1\" ",
            "'redis://host/1'",
            "\u{feff}\u{201c}redis://host/1\u{201d}",
        ] {
            assert_eq!(format!("{:?}", Target::parse(url).unwrap()), plain);
        }
    }

    #[test]
    fn a_socket_is_read_as_other_clients_write_it() {
        for url in [
            "unix://app:p%40ss@/run/my%20redis.sock?db=2",
            "redis+unix:///run/my redis.sock?db=2&user=app&pass=p%40ss",
            "valkey+unix://app:p%40ss@localhost/run/my%20redis.sock?db=2",
            "unix:/run/my%20redis.sock?db=2&username=app&password=p@ss",
        ] {
            let target = Target::parse(url).unwrap();
            let server = target.server(&target.seeds[0]);
            assert_eq!(server.socket(), Some("/run/my redis.sock".as_ref()), "{url}");
            assert_eq!((server.username(), server.password()), (Some("app"), Some("p@ss")));
            assert_eq!(server.database(), 2);
        }
        assert_eq!(Target::parse("/a.sock").unwrap().seeds, [Address::Socket("/a.sock".into())]);
    }

    #[test]
    fn no_part_of_a_password_is_taken_for_an_address() {
        for scheme in ["redis", "rediss-cluster", "redis-sentinel", "unix"] {
            for password in ["1234#x", "1234/x", "1234?x", "1234/5#", "1234@y#z", "1234?node=x"] {
                let url = format!("{scheme}://app:{password}@host:1/0?sentinelServiceName=main");
                let message = Target::parse(&url).unwrap_err().to_string();
                assert!(message.contains("%23") && !message.contains("1234"), "{url}: {message}");
            }
        }
        let url = "redis-sentinel://host?sentinelServiceName=main&sentinelPassword=p@ss";
        let target = Target::parse(url).unwrap();
        assert_eq!(target.sentinel(&target.seeds[0]).unwrap().password(), Some("p@ss"));
    }

    #[test]
    fn a_bad_url_is_explained_without_its_password() {
        for (url, problem) in [
            ("localhost:6379", "no scheme"),
            (":hunter2@10.0.0.1:6379", "no scheme"),
            (" ", "is empty"),
            ("\"redis://:hunter2@host", "quote"),
            ("REDIS_URL=redis://:hunter2@host", "before its scheme"),
            ("redis-cli -u redis://:hunter2@host", "before its scheme"),
            ("c.redis.cache.windows.net:6380,password=hunter2,ssl=True", "connection string"),
            ("unix://run/redis.sock", "three slashes"),
            ("unix:///run/redis.sock?db=one", "database number"),
            ("redis://host?db=1", "unknown parameter"),
            ("http://:hunter2@host", "scheme is unknown"),
            ("redis://:hunter2@host:port", "invalid port"),
            ("redis://:hunter2@host/cache", "database number"),
            ("redis://:hunter2@host?node=b:1", "need the scheme"),
            ("redis://host?password=hunter2", "unknown parameter"),
            ("redis-sentinel://:hunter2@host", "lacks"),
            ("redis://", "no host"),
        ] {
            let message = Target::parse(url).unwrap_err().to_string();
            assert!(message.contains(problem) && !message.contains("hunter2"), "{url}: {message}");
        }
    }
}
