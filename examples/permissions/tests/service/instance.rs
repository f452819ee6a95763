//! One process of the service.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::{Child, Command, Stdio};

pub struct Instance {
    process: Child,
    address: String,
}

impl Instance {
    pub fn start(database_url: &str, redis_url: &str) -> Self {
        let settings =
            [("DATABASE_URL", database_url), ("REDIS_URL", redis_url), ("LISTEN", "127.0.0.1:0")];
        let mut command = Command::new(env!("CARGO_BIN_EXE_permissions"));
        let mut process = command.envs(settings).stdout(Stdio::piped()).spawn().unwrap();
        let address = BufReader::new(process.stdout.take().unwrap()).lines().next();
        Self { process, address: address.expect("the service has started").unwrap() }
    }

    /// The body of the response, which must be a success.
    pub fn request(&self, line: &str) -> String {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        let mut response = String::new();
        socket.write_all(format!("{line} HTTP/1.0\r\n\r\n").as_bytes()).unwrap();
        socket.read_to_string(&mut response).unwrap();
        assert_eq!(&response[9..12], "200", "{line}");
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    /// The user's permissions, which these tests name by numbers.
    pub fn rights(&self, user: u32) -> Vec<u32> {
        let names: Vec<String> =
            serde_json::from_str(&self.request(&format!("GET /users/{user}/rights"))).unwrap();
        names.iter().map(|name| name.parse().unwrap()).collect()
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
    }
}
