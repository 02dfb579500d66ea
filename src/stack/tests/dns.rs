//! DNS, from a local client through the exit to the exit's servers.

use std::cell::Cell;

use simple_dns::rdata::{OPT, RData};
use simple_dns::{CLASS, Name, Packet, PacketFlag, Question, RCODE, ResourceRecord, TYPE, header_buffer};

use super::*;

/// Starts both stacks, and returns the address of n1's DNS server.
fn start_with_dns(resolvers: Vec<SocketAddr>) -> SocketAddr {
    let socket = std::net::UdpSocket::bind(ANY_PORT).unwrap();
    let server = socket.local_addr().unwrap();
    let dns = vec![(socket, std::net::TcpListener::bind(ANY_PORT).unwrap(), crate::stack::View::Mesh)];
    start(Listeners { dns, ..Listeners::default() }, settings(Vec::new(), resolvers));
    server
}

async fn ask(server: SocketAddr, name: &str, record_type: TYPE) -> Packet<'static> {
    let mut query = Packet::new_query(7);
    query.set_flags(PacketFlag::RECURSION_DESIRED);
    query.questions.push(Question::new(
        Name::new(name).unwrap(),
        record_type.into(),
        CLASS::IN.into(),
        false,
    ));
    *query.opt_mut() = Some(OPT { opt_codes: Vec::new(), udp_packet_size: 1232, version: 0 });
    let reply = Packet::parse(ask_udp(server, &query.build_bytes_vec().unwrap()).await.leak()).unwrap();
    assert_eq!(reply.id(), 7);
    reply
}

/// A DNS server that gives every name an address.
struct Resolver {
    address: SocketAddr,
    queries: Rc<Cell<usize>>,
}

impl Resolver {
    /// `delay_of` says how long the query with each number waits for its answer, if it gets one.
    async fn spawn(delay_of: fn(usize) -> Option<Duration>) -> Self {
        let socket = Rc::new(UdpSocket::bind(ANY_PORT).await.unwrap());
        let resolver = Self { address: socket.local_addr().unwrap(), queries: Rc::default() };
        let queries = resolver.queries.clone();
        spawn_local(async move {
            while let Ok((query, client)) = sockets::receive_from(&socket).await {
                let Some(delay) = delay_of(queries.replace(queries.get() + 1)) else { continue };
                let socket = socket.clone();
                spawn_local(async move {
                    sleep(delay).await;
                    socket.send_to(&answer(&query), client).await.ok();
                });
            }
        });
        resolver
    }
}

fn answer(query: &[u8]) -> Vec<u8> {
    let mut reply = Packet::parse(query).unwrap().into_reply();
    let address = RData::A(Ipv4Addr::new(192, 0, 2, 1).into());
    reply.answers.push(ResourceRecord::new(reply.questions[0].qname.clone(), CLASS::IN, 60, address));
    reply.build_bytes_vec().unwrap()
}

#[test]
fn the_meshs_own_names_are_answered_here_and_others_at_the_exit() {
    run(async {
        let resolver = Resolver::spawn(|_| Some(Duration::ZERO)).await;
        let server = start_with_dns(vec![resolver.address]);
        let reply = ask(server, "N2.mesh.internal", TYPE::A).await;
        assert_eq!(reply.answers.len(), 1);
        assert_eq!(reply.answers[0].rdata, RData::A(Ipv4Addr::new(10, 44, 0, 2).into()));

        let reverse_v6 = format!("2.{}4.4.d.f.ip6.arpa", "0.".repeat(27));
        for name in ["2.0.44.10.in-addr.arpa", &reverse_v6] {
            let reply = ask(server, name, TYPE::PTR).await;
            assert_eq!(reply.answers[0].rdata, RData::PTR(Name::new_unchecked("n2.mesh.internal").into()));
        }
        assert_eq!(ask(server, "mesh.internal", TYPE::SOA).await.answers.len(), 1);
        for (name, record_type, code) in [
            ("mesh.internal", TYPE::A, RCODE::NoError),
            ("n2.mesh.internal", TYPE::MX, RCODE::NoError),
            ("nobody.mesh.internal", TYPE::A, RCODE::NameError),
            ("9.0.44.10.in-addr.arpa", TYPE::PTR, RCODE::NameError),
        ] {
            let reply = ask(server, name, record_type).await;
            assert_eq!(reply.rcode(), code, "{name}");
            assert_eq!(reply.answers.len(), 0, "{name}");
            assert_eq!(reply.name_servers[0].rdata.type_code(), TYPE::SOA, "{name}");
            assert!(reply.opt().is_some(), "{name}");
        }
        assert_eq!(resolver.queries.get(), 0);

        assert_eq!(ask(server, "example.test", TYPE::A).await.answers.len(), 1);
        assert_eq!(resolver.queries.get(), 1);
    });
}

#[test]
fn a_query_that_is_lost_is_sent_again() {
    run(async {
        let resolver = Resolver::spawn(|number| (number > 0).then_some(Duration::ZERO)).await;
        assert_eq!(
            ask(start_with_dns(vec![resolver.address]), "example.test", TYPE::A).await.answers.len(),
            1
        );
    });
}

#[test]
fn a_slow_resolver_is_awaited() {
    run(async {
        let resolver = Resolver::spawn(|_| Some(Duration::from_millis(2500))).await;
        assert_eq!(
            ask(start_with_dns(vec![resolver.address]), "example.test", TYPE::A).await.answers.len(),
            1
        );
    });
}

#[test]
fn a_dead_resolver_is_remembered_and_an_answer_is_too() {
    run(async {
        let dead = Resolver::spawn(|_| None).await;
        let live = Resolver::spawn(|_| Some(Duration::ZERO)).await;
        let server = start_with_dns(vec![dead.address, live.address]);
        ask(server, "first.test", TYPE::A).await;
        let asked_of_dead = dead.queries.get();
        assert!(asked_of_dead > 0);
        for name in ["second.test", "first.test", "SECOND.test"] {
            assert_eq!(ask(server, name, TYPE::A).await.answers.len(), 1);
        }
        assert_eq!(dead.queries.get(), asked_of_dead);
        assert_eq!(live.queries.get(), 2);
    });
}

#[test]
fn a_type_that_the_parser_does_not_know_is_answered_here_for_a_member() {
    const SSHFP: u8 = 44;
    run(async {
        let resolver = Resolver::spawn(|_| None).await;
        let question = [&b"\x02n2\x04mesh\x08internal\0"[..], &[0, SSHFP, 0, 1]].concat();
        let query = [&[0, 7, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0][..], &question].concat();
        let reply = ask_udp(start_with_dns(vec![resolver.address]), &query).await;
        assert_eq!(header_buffer::rcode(&reply), Ok(RCODE::NoError));
        assert!(reply[12..].starts_with(&question));
        assert_eq!(resolver.queries.get(), 0);
    });
}
