//! The HTTP proxy.

use super::*;

#[test]
fn the_http_proxy_tunnels_and_explains_its_failures() {
    run(async {
        let port = spawn_tcp_echo().await;
        let proxy = start_with_proxy(vec![Port(port, Protocol::Tcp)]);
        for (request_line, status, ending) in [
            (format!("CONNECT n2:{port}"), "200", "\r\n\r\n"),
            ("GET /".into(), "400", "an absolute http:// URL\n"),
            ("GET http://n2:99999/".into(), "400", "up to 65535\n"),
            ("GET http://nobody.mesh.internal/".into(), "502", "there is no such name\n"),
        ] {
            let request = format!("{request_line} HTTP/1.1\r\n\r\n");
            let response = exchange(TcpStream::connect(proxy).await.unwrap(), request.as_bytes()).await;
            let response = String::from_utf8(response).unwrap();
            assert!(response.starts_with(&format!("HTTP/1.1 {status}")), "{response}");
            assert!(response.ends_with(ending), "{response}");
        }
    });
}

/// Reads the head of a message, and nothing beyond it.
async fn read_head(stream: &mut TcpStream) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap().into());
    }
    head
}

/// Returns a client of the proxy, and the listener of a server that it can reach as n2, with that one's port.
async fn client_and_server() -> (TcpStream, TcpListener, u16) {
    let listener = TcpListener::bind(ANY_PORT).await.unwrap();
    let port = listener.local_addr().unwrap().port();
    let proxy = start_with_proxy(vec![Port(port, Protocol::Tcp)]);
    (TcpStream::connect(proxy).await.unwrap(), listener, port)
}

#[test]
fn one_connection_carries_requests_and_responses_with_hundreds_of_headers() {
    run(async {
        let (mut client, listener, port) = client_and_server().await;
        let many: String = (0..500).map(|index| format!("X-Field-{index}: {index}\r\n")).collect();
        for _ in 0..3 {
            let request = format!("POST http://n2:{port}/ HTTP/1.1\r\n{many}Content-Length: 2\r\n\r\nup");
            client.write_all(request.as_bytes()).await.unwrap();
            let (mut server, _) = listener.accept().await.unwrap();
            assert!(read_head(&mut server).await.contains(&many));
            assert_eq!(server.read_u16().await.unwrap().to_be_bytes(), *b"up");

            let response = format!("HTTP/1.1 200 OK\r\n{many}Content-Length: 2\r\n\r\nok");
            server.write_all(response.as_bytes()).await.unwrap();
            assert!(read_head(&mut client).await.contains(&many));
            assert_eq!(client.read_u16().await.unwrap().to_be_bytes(), *b"ok");
            assert_eq!(server.read(&mut [0]).await.unwrap(), 0);
        }
    });
}

#[test]
fn bytes_and_a_fin_that_come_right_behind_an_upgrade_or_a_connect_are_kept() {
    for (request, response) in [
        (
            "GET ws://n2:PORT/ HTTP/1.1\r\nConnection: Upgrade\r\nUpgrade: websocket",
            "HTTP/1.1 101 Go\r\n\r\n",
        ),
        (
            "GET http://n2:PORT/ HTTP/1.1\r\nConnection: upgrade\r\nUpgrade: websocket",
            "HTTP/1.1 101 Go\r\n\r\n",
        ),
        ("CONNECT n2:PORT HTTP/1.1", ""),
    ] {
        run(async {
            let (mut client, listener, port) = client_and_server().await;
            let request = request.replace("PORT", &port.to_string()) + "\r\n\r\nearly";
            client.write_all(request.as_bytes()).await.unwrap();
            client.shutdown().await.unwrap();
            let (mut server, _) = listener.accept().await.unwrap();
            if !response.is_empty() {
                assert!(read_head(&mut server).await.contains("Upgrade: websocket\r\n"));
            }
            server.write_all(format!("{response}prompt").as_bytes()).await.unwrap();
            read_head(&mut client).await;
            assert_eq!(exchange(server, b" tardy").await, b"early");
            let mut at_client = Vec::new();
            client.read_to_end(&mut at_client).await.unwrap();
            assert_eq!(at_client, b"prompt tardy");
        });
    }
}

#[test]
fn a_client_that_half_closes_still_gets_its_response() {
    run(async {
        let (client, listener, port) = client_and_server().await;
        let serving = async {
            let (mut server, _) = listener.accept().await.unwrap();
            server.read_to_end(&mut Vec::new()).await.unwrap();
            server.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok").await.unwrap();
        };
        let request = format!("GET http://n2:{port}/ HTTP/1.1\r\n\r\n");
        let (response, ()) = tokio::join!(exchange(client, request.as_bytes()), serving);
        assert!(response.ends_with(b"\r\n\r\nok"));
    });
}

#[test]
fn a_response_that_refuses_an_upload_arrives_although_the_server_then_resets() {
    run(async {
        let (client, listener, port) = client_and_server().await;
        let (mut reader, mut writer) = client.into_split();
        spawn_local(async move {
            let head = format!("PUT http://n2:{port}/ HTTP/1.1\r\nContent-Length: 99000000\r\n\r\n");
            writer.write_all(&[head.as_bytes(), &vec![7; 20_000_000]].concat()).await.ok();
        });
        let (mut server, _) = listener.accept().await.unwrap();
        read_head(&mut server).await;
        server.write_all(b"HTTP/1.1 413 Too Large\r\nContent-Length: 2\r\n\r\nno").await.unwrap();
        server.peek(&mut [0]).await.unwrap();
        drop(server);

        let mut response = Vec::new();
        reader.read_to_end(&mut response).await.ok();
        assert!(response.starts_with(b"HTTP/1.1 413"), "{}", String::from_utf8_lossy(&response));
        assert!(response.ends_with(b"\r\n\r\nno"));
    });
}
