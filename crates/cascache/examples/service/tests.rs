use std::net::SocketAddr;

use cascache_testkit::servers::Server;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::oneshot;
use tokio::task::JoinHandle;

use super::*;

struct Replica {
    address: SocketAddr,
    stop: oneshot::Sender<()>,
    serving: JoinHandle<Result<()>>,
}

impl Replica {
    async fn start(database: &str, redis_url: Option<String>) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (stop, stopped) = oneshot::channel();
        let address = listener.local_addr().unwrap();
        let metrics = PrometheusBuilder::new().build_recorder().handle();
        let serving =
            serve(listener, Database::open(database).unwrap(), redis_url, metrics, async {
                stopped.await.unwrap()
            });
        Self { address, stop, serving: tokio::spawn(serving) }
    }

    /// The status and the body of the response.
    async fn request(&self, line: &str, body: &str) -> (u16, String) {
        let mut socket = TcpStream::connect(self.address).await.unwrap();
        let mut response = String::new();
        let head = format!(
            "{line} HTTP/1.0\r\ncontent-type: application/json\r\ncontent-length: {}",
            body.len()
        );
        socket.write_all(format!("{head}\r\n\r\n{body}").as_bytes()).await.unwrap();
        socket.read_to_string(&mut response).await.unwrap();
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    async fn stop(self) {
        self.stop.send(()).unwrap();
        self.serving.await.unwrap().unwrap();
    }
}

async fn each_write_is_read_at_once(writer: &Replica, reader: &Replica) {
    assert_eq!(reader.request("GET /products/1", "").await.0, 404);
    for cents in 0..50 {
        let product = format!(r#"{{"name":"tea","cents":{cents}}}"#);
        assert_eq!(writer.request("PUT /products/1", &product).await.0, 204);
        assert_eq!(reader.request("GET /products/1", "").await, (200, product.clone()));
        assert_eq!(
            reader.request("GET /products?ids=01,2", "").await,
            (200, format!(r#"{{"1":{product}}}"#))
        );
    }
}

#[tokio::test]
async fn one_replica_needs_no_server() {
    let replica = Replica::start(":memory:", None).await;
    each_write_is_read_at_once(&replica, &replica).await;
    replica.stop().await;
}

#[tokio::test]
async fn a_write_through_one_replica_is_read_from_the_other_at_once() {
    let redis = Server::start();
    let folder = tempfile::tempdir().unwrap();
    let database = folder.path().join("products.sqlite");
    let start = || Replica::start(database.to_str().unwrap(), Some(redis.url()));
    let writer = start().await;
    let reader = start().await;
    each_write_is_read_at_once(&writer, &reader).await;
    assert_eq!(redis.run(&["EXISTS", "cas:v1:gen:7:product:1"]), "1", "the reads were cached");
    tokio::join!(writer.stop(), reader.stop());
}
