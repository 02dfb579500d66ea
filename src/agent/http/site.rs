//! Accepts the web site's connections, and serves one request on each.

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::pages::Pages;
use crate::agent::control::Questions;
use crate::os::errors::ACCEPT_RETRY_DELAY;

/// Further clients wait in the listening socket's backlog.
const MAX_CLIENTS: usize = 64;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// A connection is closed after this long, so that a client that stops reading gives its place up.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(30);

/// The web site's bound socket, before it is served.
pub struct Site {
    listener: std::net::TcpListener,
    hosts: Vec<String>,
}

impl Site {
    /// Binds a site that answers under any address, under `localhost`, and under the names in `hosts`.
    pub fn bind(address: SocketAddr, hosts: Vec<String>) -> io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, hosts })
    }

    pub fn address(&self) -> io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    /// Serves the site for as long as the runtime lasts. What the pages show is asked through `questions`.
    pub async fn serve(self, questions: Questions) -> io::Result<()> {
        let listener = TcpListener::from_std(self.listener)?;
        let permits = Arc::new(Semaphore::new(MAX_CLIENTS));
        let pages = Arc::new(Pages::new(self.hosts, questions));
        while let Ok(permit) = permits.clone().acquire_owned().await {
            let Ok((client, _)) = listener.accept().await else {
                sleep(ACCEPT_RETRY_DELAY).await;
                continue;
            };
            let pages = pages.clone();
            tokio::spawn(async move {
                serve_client(client, &pages).await;
                drop(permit);
            });
        }
        Ok(())
    }
}

async fn serve_client(client: TcpStream, pages: &Pages) {
    let service = service_fn(|request| async move { Ok::<_, Infallible>(pages.respond(&request).await) });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIMEOUT)
        .max_buf_size(MAX_REQUEST_BYTES)
        .keep_alive(false)
        .half_close(true)
        .serve_connection(TokioIo::new(client), service);
    timeout(CONNECTION_LIFETIME, connection).await.ok();
}
