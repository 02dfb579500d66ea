//! The queue that takes the questions of the control socket and the web site to whoever answers them.

use serde_json::Value;
use tokio::sync::{mpsc, oneshot};

use super::protocol::{Question, Reply};

/// The way back to the client that asked a question.
pub type Asker = oneshot::Sender<Reply<Value>>;

/// The asking end of the queue.
#[derive(Clone)]
pub struct Questions(pub mpsc::Sender<(Question, Asker)>);

impl Questions {
    /// Asks a question, and waits for its reply.
    pub async fn ask(&self, question: Question) -> Reply<Value> {
        let (asker, reply) = oneshot::channel();
        // If this fails, it drops the asker, which the next line notices.
        self.0.send((question, asker)).await.ok();
        reply.await.unwrap_or_else(|_| Err("the node is stopping".into()))
    }
}
