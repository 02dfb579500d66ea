//! Commands that need no node and no privileges.

use crate::support::*;

pub fn tests() -> Vec<Trial> {
    tests![
        a_secret_is_new_each_time_private_in_a_file_and_never_overwrites,
        wrong_usage_or_configuration_exits_with_2_and_a_failure_with_1,
        man_pages_and_completions_cover_the_commands,
        a_firewall_without_rules_is_told_from_no_firewall,
        a_state_folder_that_cannot_be_used_is_not_taken_for_an_identity,
    ]
}

fn a_secret_is_new_each_time_private_in_a_file_and_never_overwrites() {
    let folder = tempfile::tempdir().unwrap();
    let here = |script: &str| {
        let mut command = shell(script);
        command.current_dir(&folder);
        command
    };
    assert_eq!(
        succeed(&mut here("umask 022; tunhop secret > a; tunhop secret -o b; ! cmp -s a b && stat -c %a *")),
        "600\n600\n"
    );
    assert!(fail(&mut here("cp b copy; tunhop secret -o b"), 1).contains("name a new file"));
    succeed(&mut here("cmp b copy"));

    let secret = succeed(&mut here("cat a"));
    for command in ["tunhop check --secret-file a 2>&1", "TUNHOP_SECRET=$(cat a) tunhop check --json 2>&1"] {
        let shown = succeed(&mut here(command));
        assert!(shown.contains("willingness"));
        assert!(!shown.contains(&secret[10..30]));
    }
    assert!(!fail(&mut here("tunhop up $(cat a)"), 2).contains(&secret[10..30]));
}

fn wrong_usage_or_configuration_exits_with_2_and_a_failure_with_1() {
    assert!(fail(&mut shell("tunhop up"), 2).contains("tunhop secret"));
    assert!(fail(&mut shell("TUNHOP_SECRET=password tunhop up"), 2).contains("a password will not do"));
    assert!(fail(&mut shell("tunhop check --peer a:b"), 2).contains("--peer"));
    assert!(fail(&mut shell("tunhop check -c /nonexistent.yaml"), 2).contains("/nonexistent.yaml"));
    assert!(fail(&mut shell("tunhop check --set multicast.enabled=true"), 2).contains("mean `multicast`?"));
    assert!(fail(&mut shell("tunhop frobnicate"), 2).contains("Usage"));
    assert!(fail(&mut shell("tunhop status --socket /nonexistent.sock"), 1).contains("tunhop up"));
}

fn man_pages_and_completions_cover_the_commands() {
    let folder = tempfile::tempdir().unwrap();
    succeed(shell("tunhop man .").current_dir(&folder));
    let page = |name: &str| std::fs::read_to_string(folder.path().join(name)).unwrap();
    assert!(page("tunhop.1").contains("invite"));
    assert!(page("tunhop-service-install.1").contains(".SH EXAMPLES"));
    assert!(page("tunhop.yaml.5").contains("willingness"));
    for name in ["bash", "zsh", "fish"] {
        assert!(succeed(&mut shell(&format!("tunhop completions {name}"))).contains("invite"), "{name}");
    }
    succeed(&mut shell("tunhop completions bash | bash -n"));
}

fn a_firewall_without_rules_is_told_from_no_firewall() {
    let folder = tempfile::tempdir().unwrap();
    let set = |change| succeed(shell(&format!("tunhop set --state-dir state {change}")).current_dir(&folder));
    assert_eq!(set("firewall.allow="), "firewall.allow: none, so only answers are admitted\n");
    assert_eq!(set("--unset firewall.allow"), "firewall.allow: not set, so members may reach everything\n");
}

fn a_state_folder_that_cannot_be_used_is_not_taken_for_an_identity() {
    let folder = tempfile::tempdir().unwrap();
    let script =
        "tunhop secret -o secret; tunhop invite bob --secret-file secret | tunhop join --state-dir secret";
    let error = fail(shell(script).current_dir(&folder), 1);
    assert!(error.contains("cannot use the state folder"), "{error}");
}
