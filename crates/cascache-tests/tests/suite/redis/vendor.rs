//! A proxy in front of a real server, that behaves as the vendors of hosted services describe theirs.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use cascache_testkit::servers::Server;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

/// How much longer the shard of the records takes than that of the board.
const SLOW_SHARD: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Quirk {
    NoReplicationId,
    PlaceholderId,
    /// One address with shards behind it. Only a few commands cross slots.
    HiddenShards,
    RejectsScriptFlags,
    Redis6,
    /// Neither HELLO nor INFO.
    PlainProxy,
}

pub(super) struct Vendor {
    port: u16,
    quirks: Arc<Quirks>,
    _listener: JoinSet<()>,
}

struct Quirks {
    all: &'static [Quirk],
    are_on: AtomicBool,
}

impl Vendor {
    pub(super) async fn start(server: &Server, quirks: &'static [Quirk]) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let upstream = server.port();
        let quirks = Arc::new(Quirks { all: quirks, are_on: true.into() });
        let shared = Arc::clone(&quirks);
        let listen = async move {
            let mut relays = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                relays.spawn(relay(client, upstream, Arc::clone(&shared)));
            }
        };
        Self { port, quirks, _listener: JoinSet::from_iter([listen]) }
    }

    pub(super) fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub(super) fn set_quirks_on(&self, are_on: bool) {
        self.quirks.are_on.store(are_on, SeqCst);
    }
}

async fn relay(client: TcpStream, upstream: u16, quirks: Arc<Quirks>) -> io::Result<()> {
    let server = TcpStream::connect(("127.0.0.1", upstream)).await?;
    client.set_nodelay(true)?;
    let [mut client, mut server] =
        [client, server].map(|socket| Frames { socket, unread: Vec::new() });
    loop {
        let mut pipeline = vec![client.next().await?];
        while let Ok(command) = timeout(Duration::from_millis(1), client.next()).await {
            pipeline.push(command?);
        }
        if pipeline.iter().any(|command| command.words[0].eq_ignore_ascii_case(b"SUBSCRIBE")) {
            for command in pipeline {
                server.socket.write_all(&command.bytes).await?;
            }
            return tokio::io::copy_bidirectional(&mut client.socket, &mut server.socket)
                .await
                .map(drop);
        }
        // Shards run their commands side by side, so those of a fast one overtake the others.
        let is_fast =
            |at: &usize| quirks.has(Quirk::HiddenShards) && pipeline[*at].is_on(b"cas:v1:board:");
        let (fast, slow): (Vec<_>, Vec<_>) = (0..pipeline.len()).partition(is_fast);
        let mut replies = vec![Vec::new(); pipeline.len()];
        for &at in &fast {
            replies[at] = quirks.run(&pipeline[at], &mut server).await?;
        }
        if !fast.is_empty() && slow.iter().any(|at| pipeline[*at].is_on(b"cas:v1:gen:")) {
            sleep(SLOW_SHARD).await;
        }
        for at in slow {
            replies[at] = quirks.run(&pipeline[at], &mut server).await?;
        }
        client.socket.write_all(&replies.concat()).await?;
    }
}

impl Quirks {
    fn has(&self, quirk: Quirk) -> bool {
        self.are_on.load(SeqCst) && self.all.contains(&quirk)
    }

    async fn run(&self, command: &Frame, server: &mut Frames) -> io::Result<Vec<u8>> {
        let name = command.words[0].to_ascii_uppercase();
        let slots: Vec<_> = command.script_keys().iter().map(|key| slot_of(key)).collect();
        let refusal = match &name[..] {
            b"HELLO" | b"INFO" if self.has(Quirk::PlainProxy) => "unsupported command",
            _ if self.has(Quirk::HiddenShards) && slots.iter().any(|slot| *slot != slots[0]) => {
                "CROSSSLOT Keys in request don't hash to the same slot"
            }
            b"EVAL"
                if self.has(Quirk::RejectsScriptFlags) && command.words[1].starts_with(b"#!") =>
            {
                "ERR @user_script:1: unexpected symbol near '#'"
            }
            b"HELLO" if self.has(Quirk::Redis6) => {
                return Ok(b"*2\r\n$7\r\nversion\r\n$6\r\n6.0.14\r\n".into());
            }
            _ => {
                server.socket.write_all(&command.bytes).await?;
                return Ok(self.hide_replication_id(server.next().await?.bytes));
            }
        };
        Ok(format!("-{refusal}\r\n").into())
    }

    /// In place, since `INFO` may be deep in the reply of a script.
    fn hide_replication_id(&self, mut reply: Vec<u8>) -> Vec<u8> {
        const FIELD: &[u8] = b"master_replid:";
        match reply.windows(FIELD.len()).position(|window| window == FIELD) {
            Some(at) if self.has(Quirk::NoReplicationId) => reply[at] = b'_',
            Some(at) if self.has(Quirk::PlaceholderId) => {
                reply[at + FIELD.len()..][..40].fill(b'0')
            }
            _ => {}
        }
        reply
    }
}

fn slot_of(key: &[u8]) -> u16 {
    let tag = key
        .split(|byte| *byte == b'{')
        .nth(1)
        .and_then(|rest| rest.split(|byte| *byte == b'}').next());
    crc16::State::<crc16::XMODEM>::calculate(tag.unwrap_or(key)) % 16_384
}

/// A command or a reply, and the bulk strings in it.
struct Frame {
    bytes: Vec<u8>,
    words: Vec<Vec<u8>>,
}

impl Frame {
    fn script_keys(&self) -> &[Vec<u8>] {
        match &self.words[..] {
            [name, _, count, rest @ ..] if name.starts_with(b"EVAL") => {
                &rest[..String::from_utf8_lossy(count).parse().unwrap()]
            }
            _ => &[],
        }
    }

    fn is_on(&self, prefix: &[u8]) -> bool {
        self.script_keys().iter().any(|key| key.starts_with(prefix))
    }
}

struct Frames {
    socket: TcpStream,
    unread: Vec<u8>,
}

impl Frames {
    async fn next(&mut self) -> io::Result<Frame> {
        loop {
            let mut words = Vec::new();
            if let Some(len) = parse(&self.unread, &mut words) {
                return Ok(Frame { bytes: self.unread.drain(..len).collect(), words });
            }
            if self.socket.read_buf(&mut self.unread).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
}

/// The length of the first frame in `bytes`, if all of it is there.
fn parse(bytes: &[u8], words: &mut Vec<Vec<u8>>) -> Option<usize> {
    let line = bytes.iter().position(|byte| *byte == b'\n')? + 1;
    match (bytes[0], String::from_utf8_lossy(&bytes[1..line - 2]).parse::<usize>()) {
        (b'$', Ok(len)) => {
            words.push(bytes.get(line..line + len + 2)?[..len].into());
            Some(line + len + 2)
        }
        (b'*', Ok(count)) => {
            (0..count).try_fold(line, |at, _| Some(at + parse(&bytes[at..], words)?))
        }
        _ => Some(line),
    }
}
