//! A running program of the manual.

use std::io::{BufRead, BufReader, Lines, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::thread::sleep;
use std::time::{Duration, Instant};

pub struct Program {
    process: Child,
    output: Lines<BufReader<ChildStdout>>,
}

impl Program {
    pub fn start(path: &str, settings: &[(&str, &str)]) -> Self {
        let mut command = Command::new(path);
        command.envs(settings.iter().copied()).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();
        Self { output: BufReader::new(process.stdout.take().unwrap()).lines(), process }
    }

    pub fn type_line(&mut self, line: &str) {
        writeln!(self.process.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    pub fn next_line(&mut self) -> String {
        self.output.next().expect("the program is running").unwrap()
    }

    /// Ends it, and returns the lines that have not been read.
    pub fn finish(mut self) -> Vec<String> {
        self.process.kill().unwrap();
        self.output.by_ref().map(Result::unwrap).collect()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// Gives up long before a value would expire, so only an invalidation can make it pass.
pub fn eventually(mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "it never came to hold");
        sleep(Duration::from_millis(20));
    }
}
