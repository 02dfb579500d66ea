//! SOCKS5 and HTTP on one port, told apart by a client's first byte.

mod http;
mod socks;

use std::rc::Rc;
use std::time::Duration;

use tokio::net::TcpStream;
use tokio::time::timeout;

use super::Stack;

/// For a client to say what it wants.
const REQUEST_PATIENCE: Duration = Duration::from_secs(30);

pub async fn serve(stack: Rc<Stack>, client: TcpStream) {
    let mut first = [0];
    match (timeout(REQUEST_PATIENCE, client.peek(&mut first)).await, first) {
        (Ok(Ok(1)), [5]) => drop(socks::serve(stack, client).await),
        // SOCKS4 has no line end for the HTTP parser to stop at.
        (Ok(Ok(1)), [first]) if first != 4 => http::serve(stack, client).await,
        _ => {}
    }
}
