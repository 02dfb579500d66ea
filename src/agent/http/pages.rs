//! Answers one request to the web site.

use std::net::IpAddr;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::http::uri::Authority;
use hyper::{Method, Request, StatusCode, header};
use serde::de::DeserializeOwned;
use serde_json::json;

use super::metrics;
use crate::agent::control::{Question, Questions, Reply, Status};

// These are the content types.
const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const CSS: &str = "text/css; charset=utf-8";
const JAVASCRIPT: &str = "text/javascript; charset=utf-8";
const JSON: &str = "application/json";
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";

type Response = hyper::Response<Full<Bytes>>;

/// The site's pages, with what they need: the names to answer under, and the way to ask the node.
pub struct Pages {
    hosts: Vec<String>,
    questions: Questions,
}

impl Pages {
    pub fn new(hosts: Vec<String>, questions: Questions) -> Self {
        Self { hosts, questions }
    }

    pub async fn respond(&self, request: &Request<Incoming>) -> Response {
        if !self.accepts_host(request) {
            let text =
                "this node does not answer to that Host; use its address, or add the name to `http_hosts`\n";
            return response(StatusCode::FORBIDDEN, TEXT, text);
        }
        if ![Method::GET, Method::HEAD].contains(request.method()) {
            return response(StatusCode::METHOD_NOT_ALLOWED, TEXT, "this site is read-only\n");
        }
        match request.uri().path() {
            "/" => response(StatusCode::OK, HTML, include_str!("map.html")),
            "/map.css" => response(StatusCode::OK, CSS, include_str!("map.css")),
            "/map.js" => response(StatusCode::OK, JAVASCRIPT, include_str!("map.js")),
            "/layout.js" => response(StatusCode::OK, JAVASCRIPT, include_str!("layout.js")),
            "/map.json" => response_from_node(JSON, self.map().await),
            "/metrics" => response_from_node(PROMETHEUS, self.metrics().await),
            "/healthz" => response_from_node(TEXT, self.health(request.uri().query()).await),
            _ => response(StatusCode::NOT_FOUND, TEXT, "there are /, /map.json, /metrics and /healthz\n"),
        }
    }

    /// Whether the request has one Host header, which holds an address or one of our names.
    ///
    /// This stops DNS rebinding, in which a page from elsewhere points a name of its own at this address,
    /// and then reads what the site answers.
    fn accepts_host(&self, request: &Request<Incoming>) -> bool {
        let values: Vec<_> = request.headers().get_all(header::HOST).iter().collect();
        let [value] = values[..] else { return false };
        let Ok(authority) = Authority::try_from(value.as_bytes()) else { return false };
        let has_user_info = authority.as_str().contains('@');
        let host = authority.host().trim_matches(['[', ']']).trim_end_matches('.');
        let is_our_name = host.eq_ignore_ascii_case("localhost")
            || self.hosts.iter().any(|name| name.eq_ignore_ascii_case(host));
        !has_user_info && (host.parse::<IpAddr>().is_ok() || is_our_name)
    }

    async fn map(&self) -> Reply<String> {
        let status = self.questions.ask(Question::Status).await?;
        let neighbors = self.questions.ask(Question::Neighbors).await?;
        let routes = self.questions.ask(Question::Routes).await?;
        let topology = self.questions.ask(Question::Topology).await?;
        let members = self.questions.ask(Question::Members).await?;
        let map = json!({
            "status": status,
            "neighbors": neighbors,
            "routes": routes,
            "topology": topology,
            "members": members,
        });
        Ok(map.to_string())
    }

    async fn metrics(&self) -> Reply<String> {
        let status = self.ask(Question::Status).await?;
        let neighbors: Vec<_> = self.ask(Question::Neighbors).await?;
        Ok(metrics::render(&status, &neighbors))
    }

    /// The node is healthy if its event loop answers, all that it has put on the host is in place, and it has
    /// as many neighbours as a `query` such as `neighbors=1` requires.
    async fn health(&self, query: Option<&str>) -> Reply<String> {
        let count = query
            .into_iter()
            .flat_map(|query| query.split('&'))
            .find_map(|pair| pair.strip_prefix("neighbors="));
        let neighbors = count.map_or(Ok(0), str::parse).map_err(|_| "write a number after `neighbors=`\n")?;
        let status: Status = self.ask(Question::Status).await?;
        status.check_health(neighbors).map(|()| "ok\n".into()).map_err(|fault| fault + "\n")
    }

    async fn ask<T: DeserializeOwned>(&self, question: Question) -> Reply<T> {
        serde_json::from_value(self.questions.ask(question).await?).map_err(|error| error.to_string())
    }
}

fn response_from_node(content_type: &'static str, reply: Reply<String>) -> Response {
    match reply {
        Ok(body) => response(StatusCode::OK, content_type, body),
        Err(reason) => response(StatusCode::SERVICE_UNAVAILABLE, TEXT, reason),
    }
}

fn response(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    hyper::Response::builder()
        .status(status)
        .header(header::CONTENT_TYPE, content_type)
        .header(header::ALLOW, "GET, HEAD")
        .header(header::CACHE_CONTROL, "no-store")
        .header(header::X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(header::CONTENT_SECURITY_POLICY, "default-src 'self'; img-src data:; frame-ancestors 'none'")
        .body(Full::new(body.into()))
        .expect("the headers are constants")
}
