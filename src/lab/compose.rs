//! Turns a plan into a Compose file, which Compose 1.29 and 2 can both read.

use serde_json::{Value, json};

use super::backend::docker::IPV6_SYSCTL;
use super::plan::{Plan, numbered_name};
use crate::config::variable_of;
use crate::os::tun::DEVICE_PATH;

/// Compose takes the secret from the user's environment, and fails with this advice if it is not set.
const SECRET_VARIABLE: &str = "TUNHOP_SECRET=${TUNHOP_SECRET:?set it to the output of tunhop secret}";

/// Returns a file with a service for each node and an internal network for each link.
pub fn file(plan: &Plan, image: &str) -> Value {
    let mut file = json!({"services": {}});
    for node in plan.nodes() {
        file["services"][numbered_name(node)] = service(plan, node, image);
    }
    for link in plan.links() {
        file["networks"][network_name(link)] =
            json!({"internal": true, "ipam": {"config": [{"subnet": plan.subnet(link)}]}});
    }
    file
}

fn service(plan: &Plan, node: usize, image: &str) -> Value {
    // The variables are a list, since Compose 1 would read a name such as `no` in a mapping as a boolean.
    let mut environment = vec![SECRET_VARIABLE.to_owned()];
    for (key, value) in plan.settings(node) {
        environment.push(format!("{}={}", variable_of(&key), escape(&value)));
    }
    let mut service = json!({
        "image": escape(image),
        "cap_add": ["NET_ADMIN"],
        "devices": [DEVICE_PATH],
        "sysctls": [IPV6_SYSCTL],
        "environment": environment,
    });
    for end in plan.ends_at(node) {
        service["networks"][network_name(end.link)] = json!({"ipv4_address": end.own.ipv4().ip()});
    }
    if service.get("networks").is_none() {
        service["network_mode"] = "none".into();
    }
    service
}

fn network_name(link: usize) -> String {
    format!("link{}", link + 1)
}

/// Doubles each `$`, which Compose would otherwise take for the start of a variable.
fn escape(text: &str) -> String {
    text.replace('$', "$$")
}
