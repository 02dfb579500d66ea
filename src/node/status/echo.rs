//! Puts the answer to an inquiry into the words that `tunhop ping` and `tunhop trace` print.

use super::types::{Echo, LinkTransport, Named, NextHop};
use super::units::{cost_in_milliseconds, milliseconds};
use crate::node::inquiry::{Answer, Reason, Step};
use crate::node::table::Roster;
use crate::olsr::Metric;
use crate::trust::NodeId;

pub fn echo(answer: Answer, roster: Roster, metric: Metric) -> Echo {
    let next = answer.step.map(|step| NextHop {
        node: named(step.next_hop, roster),
        transport: if step.is_tcp { LinkTransport::Tcp } else { LinkTransport::Udp },
        hops: step.hops,
        why: explain(step, roster, metric),
    });
    Echo { rtt_ms: milliseconds(answer.rtt), next }
}

/// Returns a member's name and address. Its id stands in for both while its certificate is unknown.
pub fn named(id: NodeId, roster: Roster) -> Named {
    let address = roster.certificate(id).map_or(id.address(), |member| member.shown_address());
    Named { name: roster.name(id), address }
}

fn explain(step: Step, roster: Roster, metric: Metric) -> String {
    match step.reason {
        Reason::Best(None) => "the only way".into(),
        Reason::Best(Some(alternative)) => {
            let cost = cost_in_words(step.cost, metric);
            let other = roster.name(alternative.next_hop);
            if alternative.cost == step.cost {
                format!("{cost}, the same as by {other}")
            } else {
                format!("{cost}, against {} by {other}", cost_in_words(alternative.cost, metric))
            }
        }
        Reason::Shortcut => "a direct path, opened for this pair, that beats the route".into(),
        Reason::WithinCluster => "the best way within the cluster".into(),
        Reason::TowardHead(head) => {
            format!("toward {}, which leads the destination's cluster", roster.name(head))
        }
        Reason::OnDemand if step.hops == 1 => "it is a neighbour".into(),
        Reason::OnDemand => "the shortest way that the destination's reply came by".into(),
    }
}

fn cost_in_words(cost: u64, metric: Metric) -> String {
    match metric {
        Metric::Hops if cost == 1 => "1 hop".into(),
        Metric::Hops => format!("{cost} hops"),
        Metric::Quality => format!("a cost of {:.1}", cost_in_milliseconds(cost)),
    }
}
