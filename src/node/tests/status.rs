//! Snapshots of what a node tells of itself. The JSON is a released interface.

use serde::Serialize;

use super::*;
use crate::node::{Exit, GatewayPolicy};
use crate::olsr::{Metric, Mode};

/// Builds a ring of four with a fifth host behind host 2. Host 4 is an exit, and host 1 is a bridge.
fn sample_mesh(mode: Mode, metric: Metric) -> Network<Host> {
    let settings = Settings {
        routing: olsr::Settings { mode, metric, cluster_radius: 1, ..Default::default() },
        gateways: GatewayPolicy { exit: Exit::Auto, ..Default::default() },
        ..without_direct_paths()
    };
    let mut network = mesh(5, &[ring(4), vec![(2, 4)]].concat(), &settings, 1);
    announce(&mut network, 4, &["0.0.0.0/0", "172.16.0.0/16"]);
    // Only the first is used. The second lies in a member's subnet, and the third would bypass the exit.
    let bridged = ["10.9.0.0/24", "172.16.1.0/24", "8.8.8.0/24"].map(|prefix| prefix.parse().unwrap());
    network.with(1, |host, now| host.node.set_bridged(now, &bridged));
    network.run_for(millis(10_000));
    network
}

fn json_line(value: impl Serialize) -> String {
    serde_json::to_string(&value).unwrap() + "\n"
}

/// Has host 0 ask host `to` for its next hop toward host `about`, and returns the answer as JSON.
fn inquire(network: &mut Network<Host>, to: usize, about: Option<usize>) -> String {
    let number = network.with(0, |host, now| {
        let number = host.node.inquire(now, node_id(to), about.map(node_id)).unwrap();
        host.settle(now);
        number
    });
    network.run_for(millis(2500));
    let host = &network.machines()[0];
    json_line(host.answers[&number].map(|answer| host.status().echo(answer)))
}

#[test]
fn neighbors_routes_members_and_topology_keep_their_json() {
    let network = sample_mesh(Mode::Olsr, Metric::Quality);
    let status = network.machines()[0].status();
    expect![[r#"
        {"name":"n2","address":"10.44.0.2","endpoint":"198.18.0.1:6980","symmetric":true,"mpr":false,"mpr_selector":false,"rtt_ms":1.801,"loss":0.0,"cost":2.0,"advertised":true,"transport":"udp","mtu":1452,"cipher":"aegis-128l","handshakes":1,"sent_bytes":0,"received_bytes":0,"paths":[{"endpoint":"198.18.0.1:6980","local":null,"transport":"udp","rtt_ms":1.801,"loss":0.0}]}
        {"name":"n4","address":"10.44.0.4","endpoint":"198.18.0.3:6980","symmetric":true,"mpr":true,"mpr_selector":false,"rtt_ms":2.236,"loss":0.0,"cost":2.0,"advertised":true,"transport":"udp","mtu":1452,"cipher":"aegis-128l","handshakes":1,"sent_bytes":0,"received_bytes":0,"paths":[{"endpoint":"198.18.0.3:6980","local":null,"transport":"udp","rtt_ms":2.236,"loss":0.0}]}
    "#]].assert_eq(&String::from_iter(status.neighbors().iter().map(json_line)));
    expect![[r#"
        {"destination":"0.0.0.0/0","next_hop":"10.44.0.2","hops":3,"cost":6.982,"node":"n5","next_hop_name":"n2"}
        {"destination":"10.9.0.0/24","next_hop":"10.44.0.2","hops":1,"cost":2.0,"node":"n2","next_hop_name":"n2"}
        {"destination":"10.44.0.2/32","next_hop":"10.44.0.2","hops":1,"cost":2.0,"node":"n2","next_hop_name":"n2"}
        {"destination":"10.44.0.3/32","next_hop":"10.44.0.2","hops":2,"cost":4.0,"node":"n3","next_hop_name":"n2"}
        {"destination":"10.44.0.4/32","next_hop":"10.44.0.4","hops":1,"cost":2.0,"node":"n4","next_hop_name":"n4"}
        {"destination":"10.44.0.5/32","next_hop":"10.44.0.2","hops":3,"cost":6.982,"node":"n5","next_hop_name":"n2"}
        {"destination":"172.16.0.0/16","next_hop":"10.44.0.2","hops":3,"cost":6.982,"node":"n5","next_hop_name":"n2"}
        {"destination":"fd44::2/128","next_hop":"10.44.0.2","hops":1,"cost":2.0,"node":"n2","next_hop_name":"n2"}
        {"destination":"fd44::3/128","next_hop":"10.44.0.2","hops":2,"cost":4.0,"node":"n3","next_hop_name":"n2"}
        {"destination":"fd44::4/128","next_hop":"10.44.0.4","hops":1,"cost":2.0,"node":"n4","next_hop_name":"n4"}
        {"destination":"fd44::5/128","next_hop":"10.44.0.2","hops":3,"cost":6.982,"node":"n5","next_hop_name":"n2"}
    "#]].assert_eq(&String::from_iter(status.routes().iter().map(json_line)));
    let members = status.known_members().map(|member| status.describe(member));
    expect![[r#"
        {"name":"n1","key":"tunhop1pabaobwjizh4dfe6pzef4bhdx5k3htzk5hadeymrr52n6ykrr6rm2ie47m73eaf5e5abqesecbcookbktnwj6i4jv4zgo4s3xt2rrq4qkctmuvjyc","addresses":["10.44.0.1/16","fd44::1/64"],"groups":[],"grants":["0.0.0.0/0","::/0"],"exact_default_routes":false,"invited":false,"revoked":false,"expires":null,"expired":false,"shut_out":false,"behind":false,"version":"0.0.0","name_taken":false,"reachable":true,"path":"self","via":null,"hops":null,"rtt_ms":null,"cipher":null,"last_seen":null,"offers":[]}
        {"name":"n2","key":"tunhop1pabaphhoqxet2uldxa7ectjmmps7ha3nn63zovkzchbljfkujldjigiodwydus3xfhdemlteonyhcr6w5joa66qa6moxwdhr5e4vx7cd6f2a3hgey","addresses":["10.44.0.2/16","fd44::2/64"],"groups":[],"grants":["0.0.0.0/0","::/0"],"exact_default_routes":false,"invited":false,"revoked":false,"expires":null,"expired":false,"shut_out":false,"behind":false,"version":"0.0.0","name_taken":false,"reachable":true,"path":"direct","via":"n2","hops":1,"rtt_ms":1.801,"cipher":"aegis-128l","last_seen":null,"offers":[]}
        {"name":"n3","key":"tunhop1pababvcn7edtpnxtfquvicvbbnznq7n7vy3m4qrwmngrrlynza5aewfigdk2ukztlc6fnlkheu66rnxhfl2ibcs33o2ahbxbub4rn72c3ra27vwtg","addresses":["10.44.0.3/16","fd44::3/64"],"groups":[],"grants":["0.0.0.0/0","::/0"],"exact_default_routes":false,"invited":false,"revoked":false,"expires":null,"expired":false,"shut_out":false,"behind":false,"version":"0.0.0","name_taken":false,"reachable":true,"path":"relayed","via":"n2","hops":2,"rtt_ms":2.0,"cipher":null,"last_seen":null,"offers":[]}
        {"name":"n4","key":"tunhop1pabaa35w74yroioixjg72pa7wpdotdup7wwh3pzhi4pgdeouavgpi66bzrizsw3t6qud2imfuztt26vusbbx627mcnkd2xe3l5qv7c324gfmyzysa","addresses":["10.44.0.4/16","fd44::4/64"],"groups":[],"grants":["0.0.0.0/0","::/0"],"exact_default_routes":false,"invited":false,"revoked":false,"expires":null,"expired":false,"shut_out":false,"behind":false,"version":"0.0.0","name_taken":false,"reachable":true,"path":"direct","via":"n4","hops":1,"rtt_ms":2.236,"cipher":"aegis-128l","last_seen":null,"offers":[]}
        {"name":"n5","key":"tunhop1pabalw537glgpezvuhakdxrz2sngrudf7is45xrkoufupcg2y5nhvsdw4qzgavxzin2gtsqvq4mormcltwctqpev5wqlx2y6aukqhjcnjkcdxa6wl","addresses":["10.44.0.5/16","fd44::5/64"],"groups":[],"grants":["0.0.0.0/0","::/0"],"exact_default_routes":false,"invited":false,"revoked":false,"expires":null,"expired":false,"shut_out":false,"behind":false,"version":"0.0.0","name_taken":false,"reachable":true,"path":"relayed","via":"n2","hops":3,"rtt_ms":3.982,"cipher":null,"last_seen":null,"offers":[]}
    "#]].assert_eq(&String::from_iter(members.map(json_line)));
    expect![[r#"
        {"type":"NetworkGraph","protocol":"OLSR","version":"1","metric":"quality","router_id":"10.44.0.1","nodes":[{"id":"10.44.0.1","label":"n1","local_addresses":["fd44::1"],"properties":{"mpr":false,"gateway":false,"plain":false}},{"id":"10.44.0.2","label":"n2","local_addresses":["fd44::2"],"properties":{"mpr":false,"gateway":true,"plain":false}},{"id":"10.44.0.3","label":"n3","local_addresses":["fd44::3"],"properties":{"mpr":true,"gateway":false,"plain":false}},{"id":"10.44.0.4","label":"n4","local_addresses":["fd44::4"],"properties":{"mpr":true,"gateway":false,"plain":false}},{"id":"10.44.0.5","label":"n5","local_addresses":["fd44::5"],"properties":{"mpr":false,"gateway":true,"plain":false}}],"links":[{"source":"10.44.0.1","target":"10.44.0.2","cost":2.0},{"source":"10.44.0.1","target":"10.44.0.4","cost":2.0},{"source":"10.44.0.2","target":"10.44.0.3","cost":2.0},{"source":"10.44.0.3","target":"10.44.0.4","cost":2.0},{"source":"10.44.0.3","target":"10.44.0.5","cost":2.982}]}
    "#]].assert_eq(&json_line(status.topology()));
}

#[test]
fn a_member_is_found_by_name_by_address_or_as_a_gateway() {
    let network = sample_mesh(Mode::Olsr, Metric::Quality);
    let status = network.machines()[0].status();
    assert_eq!(status.find("N3"), Some(node_id(2)));
    assert_eq!(status.find("fd44::4"), Some(node_id(3)));
    assert_eq!(status.find("10.9.0.7"), Some(node_id(1)));
    assert_eq!(status.find("172.16.1.7"), Some(node_id(4)));
    assert_eq!(status.find("8.8.8.8"), Some(node_id(4)));
    assert_eq!(status.find("n9"), None);
    assert_eq!(status.exit().map(|exit| exit.id), Some(node_id(4)));
    assert_eq!(status.exit_problem(), None);
}

#[test]
fn a_node_that_stops_ends_the_inquiries_that_are_under_way() {
    let mut network = sample_mesh(Mode::Olsr, Metric::Quality);
    network.with(0, |host, now| {
        let number = host.node.inquire(now, node_id(4), None).unwrap();
        host.node.stop();
        host.settle(now);
        assert!(host.answers[&number].is_none());
    });
}

#[test]
fn inquiries_explain_the_next_hop_in_each_mode() {
    let mut answers = String::new();
    let mut traffic = Traffic::default();
    let cases = [
        (Mode::Olsr, Metric::Quality),
        (Mode::Olsr, Metric::Hops),
        (Mode::Cluster, Metric::Quality),
        (Mode::Reactive, Metric::Quality),
    ];
    for (mode, metric) in cases {
        let mut network = sample_mesh(mode, metric);
        answers += &format!("{} by {}\n", mode.name(), metric.name());
        for (to, about) in [(0, None), (0, Some(4)), (2, Some(4)), (4, None), (9, None)] {
            answers += &inquire(&mut network, to, about);
        }
        traffic += network.traffic();
    }
    expect![[r#"
        olsr by quality
        {"rtt_ms":0.0,"next":null}
        {"rtt_ms":0.0,"next":{"node":{"name":"n2","address":"10.44.0.2"},"transport":"udp","hops":3,"why":"a cost of 7.0, the same as by n4"}}
        {"rtt_ms":2.615,"next":{"node":{"name":"n5","address":"10.44.0.5"},"transport":"udp","hops":1,"why":"the only way"}}
        {"rtt_ms":6.892,"next":null}
        null
        olsr by hops
        {"rtt_ms":0.0,"next":null}
        {"rtt_ms":0.0,"next":{"node":{"name":"n2","address":"10.44.0.2"},"transport":"udp","hops":3,"why":"3 hops, the same as by n4"}}
        {"rtt_ms":4.402,"next":{"node":{"name":"n5","address":"10.44.0.5"},"transport":"udp","hops":1,"why":"the only way"}}
        {"rtt_ms":7.271,"next":null}
        null
        cluster by quality
        {"rtt_ms":0.0,"next":null}
        {"rtt_ms":0.0,"next":{"node":{"name":"n2","address":"10.44.0.2"},"transport":"udp","hops":3,"why":"toward n5, which leads the destination's cluster"}}
        {"rtt_ms":3.865,"next":{"node":{"name":"n5","address":"10.44.0.5"},"transport":"udp","hops":1,"why":"the best way within the cluster"}}
        {"rtt_ms":5.25,"next":null}
        null
        reactive by quality
        {"rtt_ms":0.0,"next":null}
        {"rtt_ms":0.0,"next":{"node":{"name":"n4","address":"10.44.0.4"},"transport":"udp","hops":3,"why":"the shortest way that the destination's reply came by"}}
        {"rtt_ms":3.952,"next":{"node":{"name":"n5","address":"10.44.0.5"},"transport":"udp","hops":1,"why":"it is a neighbour"}}
        {"rtt_ms":5.98,"next":null}
        null
    "#]].assert_eq(&answers);
    expect!["2828 datagrams, 344851 bytes, digest d8c1d888"].assert_eq(&traffic.to_string());
}
