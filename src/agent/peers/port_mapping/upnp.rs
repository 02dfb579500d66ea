//! The port mappings of a UPnP Internet Gateway Device: finds it by SSDP, and calls it by SOAP.
//!
//! Whatever the router says, nothing but the router's own address is contacted.

use std::io;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::client::conn::http1::Builder;
use hyper::{Uri, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpSocket;
use tokio::time::timeout;

use super::exchange::{Grant, Request, refusal};

const SSDP_GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 255, 250);
const SSDP_PORT: u16 = 1900;
/// A device of version 2 answers to this as well.
const DEVICE_TYPE: &str = "urn:schemas-upnp-org:device:InternetGatewayDevice:1";
const SERVICE_TYPES: [&str; 3] = [
    "urn:schemas-upnp-org:service:WANIPConnection:2",
    "urn:schemas-upnp-org:service:WANIPConnection:1",
    "urn:schemas-upnp-org:service:WANPPPConnection:1",
];
const ONLY_PERMANENT_LEASES: u16 = 725;
const HTTP_PORT: u16 = 80;
const HTTP_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_BODY: usize = 256 << 10;

/// Something that the router serves by HTTP.
#[derive(Debug, PartialEq)]
struct Location {
    port: u16,
    path: String,
}

/// One of the router's connections to the Internet.
#[derive(Debug, PartialEq)]
struct Service {
    kind: &'static str,
    control: Location,
}

pub async fn map(request: &Request) -> io::Result<Grant> {
    let location = discover(request).await?;
    let description = fetch(request, &location, None).await?;
    let mut outcome = Err(io::Error::other("it offers no connection"));
    // A router may describe connections that it does not use.
    for service in services_in(&description, &location) {
        outcome = map_by(request, &service).await;
        if outcome.is_ok() {
            break;
        }
    }
    outcome
}

/// Asks the router directly as well as by multicast, since only then does a host's firewall expect the
/// answer.
async fn discover(request: &Request) -> io::Result<Location> {
    let search = format!(
        "M-SEARCH * HTTP/1.1\r\nHOST: {SSDP_GROUP}:{SSDP_PORT}\r\nMAN: \"ssdp:discover\"\r\nMX: 1\r\nST: {DEVICE_TYPE}\r\n\r\n"
    );
    let parse = |answer: &[u8]| {
        let mut headers = str::from_utf8(answer).ok()?.lines().filter_map(|line| line.split_once(':'));
        let (_, url) = headers.find(|(name, _)| name.eq_ignore_ascii_case("location"))?;
        locate(url.trim(), HTTP_PORT).map(Ok)
    };
    let destinations = [request.router, SSDP_GROUP].map(|address| (address, SSDP_PORT).into());
    request.ask(&destinations, search.as_bytes(), parse).await
}

async fn map_by(request: &Request, service: &Service) -> io::Result<Grant> {
    let answer = call(request, service, "GetExternalIPAddress", "").await?.map_err(refusal)?;
    let address = element(&answer, "NewExternalIPAddress").and_then(|text| text.parse::<Ipv4Addr>().ok());
    let address = address
        .filter(|address| !address.is_unspecified())
        .ok_or(io::Error::other("it has no outside address"))?;

    let Request { inside, outside_port, lifetime, .. } = *request;
    let mapping = format!(
        "<NewRemoteHost></NewRemoteHost><NewExternalPort>{outside_port}</NewExternalPort><NewProtocol>UDP</NewProtocol>"
    );
    let add = async |seconds: u32| {
        let arguments = format!(
            "{mapping}<NewInternalPort>{}</NewInternalPort><NewInternalClient>{}</NewInternalClient>\
             <NewEnabled>1</NewEnabled><NewPortMappingDescription>tunhop</NewPortMappingDescription>\
             <NewLeaseDuration>{seconds}</NewLeaseDuration>",
            inside.port(),
            inside.ip()
        );
        call(request, service, "AddPortMapping", &arguments).await
    };
    let answer = if lifetime.is_zero() {
        call(request, service, "DeletePortMapping", &mapping).await?
    } else {
        match add(request.lifetime_in_seconds()).await? {
            Err(ONLY_PERMANENT_LEASES) => add(0).await?,
            answer => answer,
        }
    };
    answer.map_err(refusal)?;
    Ok(Grant { outside: SocketAddrV4::new(address, outside_port), lifetime })
}

/// Calls an action, and returns the answer or UPnP's error code.
async fn call(
    request: &Request,
    service: &Service,
    action: &str,
    arguments: &str,
) -> io::Result<Result<String, u16>> {
    let kind = service.kind;
    let envelope = format!(
        "<?xml version=\"1.0\"?><s:Envelope xmlns:s=\"http://schemas.xmlsoap.org/soap/envelope/\" \
         s:encodingStyle=\"http://schemas.xmlsoap.org/soap/encoding/\"><s:Body>\
         <u:{action} xmlns:u=\"{kind}\">{arguments}</u:{action}></s:Body></s:Envelope>"
    );
    let answer = fetch(request, &service.control, Some((format!("\"{kind}#{action}\""), envelope))).await?;
    match element(&answer, "errorCode").and_then(|code| code.parse().ok()) {
        Some(code) => Ok(Err(code)),
        None if answer.contains(&format!("{action}Response")) => Ok(Ok(answer)),
        None => Err(io::Error::other(format!("it does not understand {action}"))),
    }
}

/// Gets `location`, or posts a SOAP action with its envelope there. Returns the body, whatever the status.
async fn fetch(request: &Request, location: &Location, soap: Option<(String, String)>) -> io::Result<String> {
    let server = SocketAddrV4::new(request.router, location.port);
    let builder = hyper::Request::get(&location.path).header(header::HOST, server.to_string());
    let message = match soap {
        Some((action, envelope)) => builder
            .method("POST")
            .header("SOAPAction", action)
            .header(header::CONTENT_TYPE, "text/xml; charset=\"utf-8\"")
            .body(Full::<Bytes>::from(envelope)),
        None => builder.body(Full::default()),
    };
    let exchange = async {
        let socket = TcpSocket::new_v4()?;
        socket.bind((*request.inside.ip(), 0).into())?;
        let stream = TokioIo::new(socket.connect(server.into()).await?);
        let (mut sender, connection) = Builder::new().title_case_headers(true).handshake(stream).await?;
        let read_body = async move {
            Limited::new(sender.send_request(message?).await?.into_body(), MAX_BODY).collect().await
        };
        let (body, _) = tokio::join!(read_body, connection);
        body
    };
    let body = timeout(HTTP_TIMEOUT, exchange).await?.map_err(io::Error::other)?;
    Ok(String::from_utf8_lossy(&body.to_bytes()).into_owned())
}

/// Yields the connections in a device's description, which was found at `base`.
fn services_in(description: &str, base: &Location) -> Vec<Service> {
    let port = element(description, "URLBase")
        .and_then(|url| locate(url, base.port))
        .map_or(base.port, |base| base.port);
    let service_in = |text| {
        let kind = SERVICE_TYPES.into_iter().find(|&kind| element(text, "serviceType") == Some(kind))?;
        Some(Service { kind, control: locate(element(text, "controlURL")?, port)? })
    };
    description.split("<service>").skip(1).filter_map(service_in).take(SERVICE_TYPES.len()).collect()
}

/// Reads a URL, whole or relative. Its host is ignored.
fn locate(url: &str, default_port: u16) -> Option<Location> {
    if !url.starts_with("http://") {
        return Some(Location { port: default_port, path: format!("/{}", url.trim_start_matches('/')) });
    }
    let url: Uri = url.parse().ok()?;
    Some(Location { port: url.port_u16().unwrap_or(HTTP_PORT), path: url.path_and_query()?.to_string() })
}

/// Returns the text of the first element called `name`. Those that we read have no children.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, from_tag) = xml.split_once(&format!("<{name}"))?;
    let (_, content) = from_tag.split_once('>')?;
    Some(content.split_once('<')?.0.trim())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_connections_are_taken_from_a_description_and_no_host() {
        let service = |kind: &str, url: &str| {
            format!("<service>\n<serviceType>{kind}</serviceType><controlURL> {url} </controlURL></service>")
        };
        let description = [
            service("urn:schemas-upnp-org:service:Layer3Forwarding:1", "/other"),
            service(SERVICE_TYPES[1], "control?ip"),
            service(SERVICE_TYPES[2], "http://192.0.2.9:81/ppp"),
        ];
        let found = services_in(&description.concat(), &Location { port: 5000, path: "/root.xml".into() });
        let places =
            Vec::from_iter(found.iter().map(|service| (service.control.port, service.control.path.as_str())));
        assert_eq!(places, [(5000, "/control?ip"), (81, "/ppp")]);
    }
}
