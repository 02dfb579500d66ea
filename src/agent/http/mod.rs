//! The read-only web site: a map of the mesh, metrics, and a health check.

mod metrics;

use std::convert::Infallible;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::http::uri::Authority;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::control::{Question, Questions, Reply};

const MAX_CLIENTS: usize = 64;
const MAX_REQUEST: usize = 16 << 10;
const REQUEST_PATIENCE: Duration = Duration::from_secs(5);
/// So that a client that stops reading gives its place up.
const CONNECTION_LIFETIME: Duration = Duration::from_secs(30);
const TEXT: &str = "text/plain; charset=utf-8";
const FILES: [(&str, &str, &str); 4] = [
    ("/", "text/html; charset=utf-8", include_str!("map.html")),
    ("/map.css", "text/css; charset=utf-8", include_str!("map.css")),
    ("/map.js", "text/javascript; charset=utf-8", include_str!("map.js")),
    ("/layout.js", "text/javascript; charset=utf-8", include_str!("layout.js")),
];

pub struct Site {
    listener: std::net::TcpListener,
    /// The names, beside addresses and localhost, under which it answers.
    hosts: Vec<String>,
}

type Page = (StatusCode, &'static str, Bytes);

impl Site {
    pub fn bind(address: SocketAddr, hosts: Vec<String>) -> std::io::Result<Self> {
        let listener = std::net::TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, hosts })
    }

    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.listener.local_addr()
    }

    pub async fn serve(self, questions: Questions) -> std::io::Result<()> {
        let (listener, places) =
            (tokio::net::TcpListener::from_std(self.listener)?, Arc::new(Semaphore::new(MAX_CLIENTS)));
        let hosts: Arc<[String]> = self.hosts.into();
        while let Ok(place) = places.clone().acquire_owned().await {
            let Ok((client, _)) = listener.accept().await else {
                // Out of descriptors, which trying again at once would not mend.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            let (hosts, questions) = (hosts.clone(), questions.clone());
            tokio::spawn(async move {
                let (hosts, questions) = (&*hosts, &questions);
                let service = service_fn(|request| async move {
                    Ok::<_, Infallible>(respond(page(&request, hosts, questions).await))
                });
                let mut server = hyper::server::conn::http1::Builder::new();
                server
                    .timer(TokioTimer::new())
                    .header_read_timeout(REQUEST_PATIENCE)
                    .max_buf_size(MAX_REQUEST);
                server.keep_alive(false).half_close(true);
                drop((
                    timeout(CONNECTION_LIFETIME, server.serve_connection(TokioIo::new(client), service))
                        .await,
                    place,
                ));
            });
        }
        Ok(())
    }
}

/// A page from elsewhere can point a name of its own at this address, and then read what it answers
/// (DNS rebinding). It cannot do that with an address, or with one of our names.
fn is_for_us(request: &Request<Incoming>, hosts: &[String]) -> bool {
    let given: Vec<_> = request
        .headers()
        .get_all(header::HOST)
        .iter()
        .map(|host| Authority::try_from(host.as_bytes()))
        .collect();
    let [Ok(authority)] = &given[..] else { return false };
    let host = authority.host().trim_matches(['[', ']']).trim_end_matches('.');
    let is_named = |name: &str| name.eq_ignore_ascii_case(host);
    !authority.as_str().contains('@')
        && (host.parse::<IpAddr>().is_ok() || is_named("localhost") || hosts.iter().any(|it| is_named(it)))
}

async fn page(request: &Request<Incoming>, hosts: &[String], questions: &Questions) -> Page {
    let refusal = |status, text: &'static str| (status, TEXT, Bytes::from(text));
    if !is_for_us(request, hosts) {
        return refusal(
            StatusCode::FORBIDDEN,
            "this node does not answer to that Host; use its address, or add the name to `http_hosts`\n",
        );
    }
    if ![Method::GET, Method::HEAD].contains(request.method()) {
        return refusal(StatusCode::METHOD_NOT_ALLOWED, "this site is read-only\n");
    }
    let (content_type, body) = match request.uri().path() {
        "/healthz" => (TEXT, questions.ask(Question::Status).await.map(|_| "ok\n".into())),
        "/metrics" => ("text/plain; version=0.0.4; charset=utf-8", metrics_of(questions).await),
        "/map.json" => ("application/json", map_of(questions).await),
        path => match FILES.iter().find(|(known, ..)| *known == path) {
            Some(&(_, content_type, text)) => return (StatusCode::OK, content_type, text.into()),
            None => return refusal(StatusCode::NOT_FOUND, "there are /, /map.json, /metrics and /healthz\n"),
        },
    };
    body.map_or_else(
        |why| (StatusCode::SERVICE_UNAVAILABLE, TEXT, why.into()),
        |body| (StatusCode::OK, content_type, body.into()),
    )
}

fn respond((status, content_type, body): Page) -> Response<Full<Bytes>> {
    let response = Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, content_type)
        .header(header::ALLOW, "GET, HEAD")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:; frame-ancestors 'none'");
    response.body(Full::new(body)).expect("the headers are constants")
}

async fn ask<T: DeserializeOwned>(questions: &Questions, question: Question) -> Reply<T> {
    serde_json::from_value(questions.ask(question).await?).map_err(|error| error.to_string())
}

async fn metrics_of(questions: &Questions) -> Reply<String> {
    Ok(metrics::render(
        &ask(questions, Question::Status).await?,
        &ask::<Vec<_>>(questions, Question::Neighbors).await?,
    ))
}

async fn map_of(questions: &Questions) -> Reply<String> {
    let [status, neighbors, routes, topology] =
        [Question::Status, Question::Neighbors, Question::Routes, Question::Topology]
            .map(|question| questions.ask(question));
    let map = json!({"status": status.await?, "neighbors": neighbors.await?, "routes": routes.await?, "topology": topology.await?});
    Ok(map.to_string())
}
