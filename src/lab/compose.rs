//! A plan as a Compose file, which Compose 1.29 and 2 both read.

use serde_json::{Value, json};

use super::Plan;
use super::docker::IPV6_SYSCTL;
use crate::config::variable_of;
use crate::os::tun::DEVICE_PATH;

pub fn file(plan: &Plan, image: &str) -> Value {
    // Compose would take a lone `$` for a variable.
    let literal = |text: &str| text.replace('$', "$$");
    let network = |link: usize| format!("link{}", link + 1);
    let mut file = json!({"services": {}});
    for node in plan.nodes() {
        let service = &mut file["services"][format!("n{}", node + 1)];
        *service = json!({"image": literal(image), "cap_add": ["NET_ADMIN"], "devices": [DEVICE_PATH], "sysctls": [IPV6_SYSCTL]});
        // A list, since Compose 1 would read a name such as `no` in a mapping as a boolean.
        let settings = plan
            .settings(node)
            .into_iter()
            .map(|(key, value)| format!("{}={}", variable_of(&key), literal(&value)));
        service["environment"] =
            ["TUNHOP_SECRET=${TUNHOP_SECRET:?set it to the output of tunhop secret}".to_owned()]
                .into_iter()
                .chain(settings)
                .collect();
        for end in plan.ends_at(node) {
            service["networks"][network(end.link)] = json!({"ipv4_address": end.own.addresses[0].ip()});
        }
        if service.get("networks").is_none() {
            service["network_mode"] = "none".into();
        }
    }
    for link in plan.links() {
        file["networks"][network(link)] =
            json!({"internal": true, "ipam": {"config": [{"subnet": plan.subnet(link)}]}});
    }
    file
}
