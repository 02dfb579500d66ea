//! The image, the Compose example, and labs of containers. scripts/test builds the image.

use std::path::Path;
use std::process::Command;

use nix::sys::signal::{SIGINT, SIGKILL};
use serde_json::json;

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        the_compose_example_hops_fetches_and_recovers,
        every_verb_works_in_containers,
        an_interrupted_up_leaves_no_container_or_network,
        a_generated_compose_file_runs,
        a_container_joins_by_a_variable_and_is_healthy_only_with_a_neighbor,
    ]
}

fn require_image() {
    require(&["docker", "docker-compose"]);
    if std::env::var_os("TUNHOP_IMAGE").is_none() {
        skip("an image in TUNHOP_IMAGE");
    }
}

/// A Compose project, which is taken down when dropped.
struct Compose {
    prefix: String,
    secret: String,
}

impl Compose {
    fn up(project: &str, file: &Path) -> Self {
        let prefix =
            format!("docker-compose -p tunhop-{project}-{} -f '{}'", std::process::id(), file.display());
        let compose = Self {
            prefix,
            secret: succeed(&mut shell("docker run --rm --network none $TUNHOP_IMAGE secret")),
        };
        succeed(&mut compose.command("up -d"));
        compose
    }

    fn command(&self, arguments: &str) -> Command {
        let mut command = shell(&format!("{} {arguments}", self.prefix));
        command.env("TUNHOP_SECRET", self.secret.trim());
        command
    }

    fn works(&self, service: &str, command: &str) -> bool {
        self.command(&format!("exec -T {service} {command}")).output().unwrap().status.success()
    }

    fn inspect(&self, service: &str, field: &str) -> String {
        let container = succeed(&mut self.command(&format!("ps -q {service}")));
        succeed(&mut shell(&format!("docker inspect -f '{{{{{field}}}}}' {container}"))).trim().into()
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        self.command("down -t 1").output().ok();
    }
}

fn leftovers(lab: &Lab) -> String {
    succeed(&mut shell(&format!(
        "docker ps -aqf name=tunhop-{0}-; docker network ls -qf name=tunhop-{0}-",
        lab.name
    )))
}

fn the_compose_example_hops_fetches_and_recovers() {
    require_image();
    let size = succeed(&mut shell("docker image inspect -f '{{.Size}}' $TUNHOP_IMAGE"));
    assert!(size.trim().parse::<u64>().unwrap() <= 20_000_000, "{size}");
    let compose = Compose::up("example", &Path::new(env!("CARGO_MANIFEST_DIR")).join("docker/compose.yaml"));
    let fetch = "sh -c 'timeout 3 wget -qO- http://198.51.100.10 | grep Hello'";
    let is_whole = || compose.works("app", "ping -c1 -W1 10.44.0.5") && compose.works("app", fetch);
    wait_until("the mesh is whole", is_whole);
    assert!(compose.works("n1", "sh -c 'tunhop routes | grep \"^10.44.0.5/32 .* 4\"'"));
    assert!(!compose.works("n4", fetch));
    wait_until("names work", || compose.works("app", "ping -c1 -W1 n5"));
    assert!(compose.works("app", "ping -c1 -W20 n2.mesh.internal"));
    wait_until("n1 is healthy", || compose.inspect("n1", ".State.Health.Status") == "healthy");

    // Had Docker needed to kill it, its status would be 137.
    succeed(&mut compose.command("stop n3"));
    assert_eq!(compose.inspect("n3", ".State.ExitCode"), "0");
    assert!(!is_whole());
    succeed(&mut compose.command("start n3"));
    wait_until("the mesh has recovered", is_whole);
}

fn every_verb_works_in_containers() {
    require_image();
    let lab = Lab::named();
    crate::lab::exercise(&|arguments| lab.verb(arguments), "--docker");
    assert_eq!(leftovers(&lab), "");
}

fn an_interrupted_up_leaves_no_container_or_network() {
    require_image();
    let lab = Lab::named();
    assert!(fail(&mut lab.verb("up chain:2 --docker --image no-such-image"), 1).contains("docker/build"));
    for signal in [SIGINT, SIGKILL] {
        let mut up = Background::spawn(&mut lab.verb("up chain:3 --docker --set routing.willingness=0"));
        wait_until("it has begun", || leftovers(&lab).lines().count() >= 3);
        assert!(!up.stop(signal).success());
        wait_until("the lab is gone", || !lab.run("list").lines().any(|name| name == lab.name));
        assert_eq!(leftovers(&lab), "");
    }
}

fn a_generated_compose_file_runs() {
    require_image();
    let lab = Lab::named();
    let graph = r#"{"nodes": [{"id": "no"}, {"id": "${HOME}"}, {"id": 3}], "links": [{"source": "no", "target": "${HOME}"}, {"source": 3, "target": "${HOME}"}]}"#;
    std::fs::write(lab.path("graph.json"), graph).unwrap();
    lab.run("compose graph.json > compose.yaml");
    let compose = Compose::up("generated", &lab.path("compose.yaml"));
    wait_until("n3 reaches the first node", || {
        compose.works("n3", "sh -c 'ping -c1 -W1 10.44.0.1 && tunhop routes | grep \" no \"'")
    });
}

fn a_container_joins_by_a_variable_and_is_healthy_only_with_a_neighbor() {
    require_image();
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("compose.yaml");
    let write = |guest: serde_json::Value| {
        let mut services = json!({"hub": {"environment": ["TUNHOP_SECRET", "TUNHOP_NAME=hub"]}, "guest": {"environment": guest}});
        for service in services.as_object_mut().unwrap().values_mut() {
            service["image"] = "${TUNHOP_IMAGE}".into();
            service["cap_add"] = json!(["NET_ADMIN"]);
            service["devices"] = json!(["/dev/net/tun"]);
            service["healthcheck"] = json!({"interval": "300ms"});
        }
        std::fs::write(
            &file,
            json!({"services": services, "networks": {"default": {"internal": true}}}).to_string(),
        )
        .unwrap();
    };
    write(json!([]));
    let compose = Compose::up("invited", &file);
    wait_until("the hub runs", || compose.works("hub", "tunhop health"));
    let invitation = succeed(&mut compose.command("exec -T hub tunhop invite bob --peer hub"));
    write(json!({"TUNHOP_INVITATION": invitation.trim(), "TUNHOP_HEALTH_NEIGHBORS": "1"}));
    succeed(&mut compose.command("up -d"));
    let is = |health: &str| compose.inspect("guest", ".State.Health.Status") == health;
    wait_until("the guest is healthy", || is("healthy"));
    wait_until("the hub finds it by name", || compose.works("hub", "ping -c1 -W1 bob"));
    succeed(&mut compose.command("stop hub"));
    wait_until("the guest is unhealthy", || is("unhealthy"));
}
