//! A slow link on loopback. Unlike the testkit's proxy, it delays replies without bunching them.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use cascache_testkit::servers::Server;

/// The URL of a relay to `server` that adds `delay` to each round trip. It lasts as long as the process.
pub(super) fn delayed(server: &Server, delay: Duration) -> io::Result<String> {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let port = server.port();
    let url = format!("redis://{}", listener.local_addr()?);
    thread::spawn(move || listener.incoming().try_for_each(|client| relay(client?, port, delay)));
    Ok(url)
}

fn relay(mut client: TcpStream, port: u16, delay: Duration) -> io::Result<()> {
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    [&client, &server].into_iter().try_for_each(|socket| socket.set_nodelay(true))?;
    let mut requests = client.try_clone()?;
    let mut upstream = server.try_clone()?;
    thread::spawn(move || io::copy(&mut requests, &mut upstream));

    let (send, replies) = mpsc::channel();
    thread::spawn(move || {
        let mut buffer = vec![0; 1 << 16];
        while let Ok(len @ 1..) = server.read(&mut buffer) {
            let _ = send.send((Instant::now() + delay, buffer[..len].to_vec()));
        }
    });
    thread::spawn(move || {
        replies.into_iter().try_for_each(|(due, reply)| {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            client.write_all(&reply)
        })
    });
    Ok(())
}
