use std::io::{Read, Write};
use std::net::TcpStream;

use cascache_testkit::servers::{Postgres, Server};

use crate::program::{Program, eventually};

const IN_MEMORY: &str = env!("CARGO_BIN_EXE_in_memory");
const ON_REDIS: &str = env!("CARGO_BIN_EXE_on_redis");
const INVALIDATING: &str = env!("CARGO_BIN_EXE_invalidating");
const UNAVAILABLE: u16 = 503;

struct Servers {
    database: Postgres,
    redis: Server,
}

impl Servers {
    fn start() -> Self {
        let database = Postgres::start();
        database.run(include_str!(concat!(env!("OUT_DIR"), "/getting_started.sql")));
        Self { database, redis: Server::start() }
    }

    fn serve(&self, path: &str) -> Service {
        let settings = [
            ("DATABASE_URL", &*self.database.url()),
            ("REDIS_URL", &self.redis.url()),
            ("LISTEN", "127.0.0.1:0"),
        ];
        let mut program = Program::start(path, &settings);
        Service { address: program.next_line().replace("listening on ", ""), program }
    }
}

struct Service {
    program: Program,
    address: String,
}

impl Service {
    fn may(&self, action: &str) -> Result<bool, u16> {
        self.request("GET", action).map(|body| body.parse().unwrap())
    }

    fn revoke(&self, action: &str) -> Result<(), u16> {
        self.request("DELETE", action).map(drop)
    }

    /// The body of a success, or else the status.
    fn request(&self, method: &str, action: &str) -> Result<String, u16> {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        let request = format!("{method} /42/may/{action} HTTP/1.0\r\n\r\n");
        socket.write_all(request.as_bytes()).unwrap();
        let mut response = String::new();
        socket.read_to_string(&mut response).unwrap();
        match response[9..12].parse().unwrap() {
            200 => Ok(response.split_once("\r\n\r\n").unwrap().1.to_owned()),
            status => Err(status),
        }
    }

    /// How many of a hundred reads have gone to the database, with all those before them.
    fn loads_after_many_reads(self) -> usize {
        for _ in 0..100 {
            self.may("read").unwrap();
        }
        self.program.finish().len()
    }
}

#[test]
fn a_permission_ends_by_hand_through_the_service_and_by_a_cascade() {
    let servers = Servers::start();
    let service = servers.serve(IN_MEMORY);
    assert_eq!(service.may("deploy"), Ok(true));
    servers.database.run("DELETE FROM grants WHERE action = 'deploy'");
    eventually(|| service.may("deploy") == Ok(false));

    assert_eq!(service.may("refund"), Ok(true));
    assert_eq!(service.revoke("refund"), Ok(()));
    assert_eq!(service.may("refund"), Ok(false));

    assert_eq!(service.may("read"), Ok(true));
    servers.database.run("DELETE FROM users");
    eventually(|| service.may("read") == Ok(false));
    assert!((4..50).contains(&service.loads_after_many_reads()));
}

#[test]
fn a_revocation_through_one_instance_reaches_the_other() {
    for path in [ON_REDIS, INVALIDATING] {
        let servers = Servers::start();
        let [first, second] = [path; 2].map(|path| servers.serve(path));
        assert_eq!([first.may("read"), second.may("read")], [Ok(true); 2]);
        assert_eq!(first.revoke("read"), Ok(()));
        assert_eq!(second.may("read"), Ok(false));
        assert!(second.loads_after_many_reads() < 50);
    }
}

#[test]
fn without_redis_reads_go_on_and_only_a_following_service_writes() {
    for (path, is_written) in [(ON_REDIS, true), (INVALIDATING, false)] {
        let servers = Servers::start();
        let service = servers.serve(path);
        assert_eq!(service.may("read"), Ok(true));
        servers.redis.kill();
        assert_eq!(service.revoke("read"), Err(UNAVAILABLE));
        assert_eq!(service.may("read"), Ok(!is_written));

        servers.redis.restart();
        eventually(|| service.revoke("refund").is_ok());
        assert_eq!(service.may("refund"), Ok(false));
    }
}

#[test]
fn without_the_database_only_a_following_service_stops_hitting() {
    let servers = Servers::start();
    let following = servers.serve(IN_MEMORY);
    let invalidating = servers.serve(INVALIDATING);
    assert_eq!([following.may("read"), invalidating.may("read")], [Ok(true); 2]);
    servers.database.stop();
    eventually(|| following.may("read") == Err(UNAVAILABLE));
    assert_eq!(invalidating.may("read"), Ok(true));

    servers.database.resume();
    eventually(|| following.may("read") == Ok(true));
}
