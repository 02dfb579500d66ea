//! What a DNS message asks, in a form that can be compared.

use simple_dns::Packet;

/// The question of a message that has exactly one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct QuestionKey {
    /// The labels in lower case. They stay apart, because one label may hold a dot.
    labels: Vec<Vec<u8>>,
    record_type: u16,
    class: u16,
}

impl QuestionKey {
    pub fn of(message: &Packet) -> Option<Self> {
        let [question] = &message.questions[..] else { return None };
        // The parser takes the class's top bit for a flag of mDNS.
        (!question.unicast_response).then(|| Self {
            labels: question.qname.as_bytes().map(<[u8]>::to_ascii_lowercase).collect(),
            record_type: question.qtype.into(),
            class: question.qclass.into(),
        })
    }
}
