//! `tunhop doctor`: prints the running node's findings about itself and its host, and fails if any is a
//! problem.

use anyhow::{Result, ensure};

use super::options::Query;
use super::output::table;
use super::stopped;
use crate::agent::control::{Finding, Level, Question};
use crate::agent::examine_host;
use crate::config::other_users;
use crate::os::host;

pub fn run(query: &Query) -> Result<()> {
    let findings =
        query.ask(Question::Doctor).unwrap_or_else(|error| findings_without_node(&stopped::explain(error)));
    let problems = findings.iter().filter(|finding| finding.level == Level::Problem).count();
    query.print(findings, render)?;
    ensure!(problems == 0, "problems found: {problems}");
    Ok(())
}

/// Reports that the node could not be asked, and adds what this process can find out about the host itself.
fn findings_without_node(error: &anyhow::Error) -> Vec<Finding> {
    // Our error messages have the form "what is wrong; what to do".
    let error = error.to_string();
    let (message, remedy) = error.split_once("; ").unwrap_or((&error, "restart the node"));
    let mut findings = vec![Finding::problem("node", message, remedy)];
    // What this user may do says nothing of root's node.
    let is_about_user = |finding: &Finding| ["privileges", "tun"].contains(&finding.check.as_str());
    let is_roots = other_users::only_root_has_joined();
    findings.extend(examine_host().filter(|finding| !(is_roots && is_about_user(finding))));
    findings
}

fn render(findings: Vec<Finding>) -> String {
    let mut rows = Vec::new();
    for Finding { check, level, message, remedy } in findings {
        let level = match level {
            Level::Ok => "ok",
            Level::Warning => "warning",
            Level::Problem => "PROBLEM",
        };
        rows.push([level.into(), check, message]);
        if let Some(remedy) = remedy {
            rows.push([String::new(), String::new(), host::reword(format!("remedy: {remedy}"))]);
        }
    }
    table(&[], rows)
}
