//! Asks a lab's agents questions, through either back end.

use serde::de::DeserializeOwned;

use crate::agent::control::{Client, Question, Status};
use crate::lab::Lab;
use crate::lab::backend::Interaction;

/// Returns the node's status, or `None` if it does not answer.
pub fn status(lab: &Lab, node: usize) -> Option<Status> {
    ask(lab, node, Question::Status)
}

/// Returns the node's answer, or `None` if it gives none.
///
/// Where the control socket is out of reach, this runs `tunhop QUESTION --json` on the node. So the question
/// must be one that is also a command.
pub fn ask<T: DeserializeOwned>(lab: &Lab, node: usize, question: Question) -> Option<T> {
    let backend = lab.backend();
    if let Some(socket) = backend.control_socket(node) {
        return Client::ask(&socket, question).ok();
    }
    let verb = serde_json::to_value(question).ok()?;
    let words = ["tunhop", verb.as_str()?, "--json"].map(Into::into);
    let output = backend.command(node, &words, Interaction::Batch).ok()?.output().ok()?;
    serde_json::from_slice(&output.stdout).ok()
}
