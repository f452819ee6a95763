use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use cascache_core::internal::Mutex;

use super::Server;

/// What a [`Proxy`] does with the bytes that reach it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Traffic {
    /// Passes them on.
    Flowing,
    /// Passes replies on after this long.
    Delayed(Duration),
    /// Passes requests on, and keeps replies until the traffic changes.
    RepliesHeld,
    /// Keeps everything until the traffic changes, and still accepts connections.
    Silent,
    /// Passes requests on, and cuts the connection of the next reply. Then it flows again.
    NextReplyLost,
    /// Cuts every connection, old and new.
    Refused,
    /// Passes on no more than this many bytes a second, in each direction of each connection.
    Throttled(u64),
}

/// A loopback proxy in front of a [`Server`], which can misbehave and counts round trips.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    state: Arc<State>,
}

#[derive(Debug)]
struct State {
    upstream: AtomicU16,
    traffic: Mutex<Traffic>,
    sockets: Mutex<Vec<TcpStream>>,
    round_trips: AtomicUsize,
    stopped: AtomicBool,
}

#[derive(Clone, Copy, PartialEq)]
enum Direction {
    Request,
    Reply,
}

impl Proxy {
    /// Starts a proxy whose traffic flows.
    pub fn start(server: &Server) -> Self {
        Self::to_port(server.port())
    }

    /// The same in front of any server on 127.0.0.1.
    #[doc(hidden)]
    pub fn to_port(upstream: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a port for the proxy");
        let port = listener.local_addr().expect("the proxy's address").port();
        let state = Arc::new(State {
            upstream: upstream.into(),
            traffic: Mutex::new(Traffic::Flowing),
            sockets: Mutex::default(),
            round_trips: 0.into(),
            stopped: false.into(),
        });
        let shared = Arc::clone(&state);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !shared.stopped.load(SeqCst))
            {
                let _ = shared.relay(client);
            }
        });
        Self { port, state }
    }

    /// Its `redis://` URL.
    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    /// Its port on 127.0.0.1.
    #[doc(hidden)]
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Sends new connections to another port, as a name does after a failover.
    #[doc(hidden)]
    pub fn redirect(&self, upstream: u16) {
        self.state.upstream.store(upstream, SeqCst);
    }

    /// Changes what it does from now on.
    pub fn set(&self, traffic: Traffic) {
        *self.state.traffic.lock() = traffic;
        if traffic == Traffic::Refused {
            for socket in self.state.sockets.lock().drain(..) {
                let _ = socket.shutdown(Shutdown::Both);
            }
        }
    }

    /// How often a connection has turned from requests to replies. Count under
    /// [`Traffic::Delayed`], so that no reply overtakes the rest of a pipeline.
    pub fn round_trips(&self) -> usize {
        self.state.round_trips.load(SeqCst)
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.state.stopped.store(true, SeqCst);
        self.set(Traffic::Refused);
        // Wakes the listener.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

impl State {
    fn relay(self: &Arc<Self>, client: TcpStream) -> io::Result<()> {
        if *self.traffic.lock() == Traffic::Refused {
            return Ok(());
        }
        let server = TcpStream::connect((Ipv4Addr::LOCALHOST, self.upstream.load(SeqCst)))?;
        let mut sockets = self.sockets.lock();
        sockets.retain(|socket| socket.peer_addr().is_ok());
        sockets.push(client.try_clone()?);
        let asked = Arc::new(AtomicBool::new(false));
        for (from, to, direction) in
            [(&client, &server, Direction::Request), (&server, &client, Direction::Reply)]
        {
            to.set_nodelay(true)?;
            let state = Arc::clone(self);
            let asked = Arc::clone(&asked);
            let from = from.try_clone()?;
            let to = to.try_clone()?;
            thread::spawn(move || {
                let _ = state.pump(&from, &to, direction, &asked);
                let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
            });
        }
        Ok(())
    }

    fn pump(
        &self,
        mut from: &TcpStream,
        mut to: &TcpStream,
        direction: Direction,
        asked: &AtomicBool,
    ) -> io::Result<()> {
        let mut buffer = vec![0; 1 << 16];
        while let len @ 1.. = from.read(&mut buffer)? {
            if !self.await_passage(direction, len) {
                break;
            }
            if asked.swap(direction == Direction::Request, SeqCst) && direction == Direction::Reply
            {
                self.round_trips.fetch_add(1, SeqCst);
            }
            to.write_all(&buffer[..len])?;
        }
        Ok(())
    }

    /// Tells whether the bytes may pass, or the connection must be cut.
    fn await_passage(&self, direction: Direction, bytes: usize) -> bool {
        loop {
            let mut traffic = self.traffic.lock();
            match (*traffic, direction) {
                (Traffic::Refused, _) => return false,
                (Traffic::NextReplyLost, Direction::Reply) => {
                    *traffic = Traffic::Flowing;
                    return false;
                }
                (Traffic::Silent, _) | (Traffic::RepliesHeld, Direction::Reply) => {
                    drop(traffic);
                    thread::sleep(Duration::from_millis(2));
                }
                (Traffic::Delayed(delay), Direction::Reply) => {
                    drop(traffic);
                    thread::sleep(delay);
                    return true;
                }
                (Traffic::Throttled(rate), _) => {
                    drop(traffic);
                    thread::sleep(Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64));
                    return true;
                }
                _ => return true,
            }
        }
    }
}
