use anyhow::{Result, ensure};

use super::options::Query;
use super::output::table;
use crate::agent::control::{Finding, Level, Question};
use crate::agent::examine_host;

pub fn run(query: &Query) -> Result<()> {
    let findings: Vec<Finding> = query.ask(Question::Doctor).unwrap_or_else(|error| {
        let error = error.to_string();
        let (message, remedy) = error.split_once("; ").unwrap_or((&error, "restart the node"));
        [Finding::problem("node", message, remedy)].into_iter().chain(examine_host()).collect()
    });
    let problems = findings.iter().filter(|finding| finding.level == Level::Problem).count();
    query.print(findings, |findings| {
        let rows = |Finding { check, level, message, remedy }| {
            let level = match level {
                Level::Ok => "ok",
                Level::Warning => "warning",
                Level::Problem => "PROBLEM",
            };
            let remedy = remedy.map(|remedy| [String::new(), String::new(), format!("remedy: {remedy}")]);
            [[level.into(), check, message]].into_iter().chain(remedy)
        };
        table(&[], findings.into_iter().flat_map(rows))
    })?;
    ensure!(problems == 0, "problems found: {problems}");
    Ok(())
}
