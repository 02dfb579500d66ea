//! Tells a user who has typed another product's command or flag which of ours does that.

/// Words that are no commands, with what was probably meant.
const MEANT: [(&[&str], &str); 13] = [
    (&["peers", "nodes", "list", "ls", "hosts", "devices", "who"], "members"),
    (&["stop", "disconnect", "kill", "quit", "shutdown"], "down"),
    (&["start", "connect", "run", "daemon"], "up --detach"),
    (&["install", "enable", "restart", "autostart"], "service install"),
    (&["uninstall", "disable"], "service uninstall"),
    (&["logout", "reset", "forget"], "leave"),
    (&["login", "enroll", "accept"], "join"),
    (&["new", "create", "setup"], "init"),
    (&["add"], "invite NAME"),
    (&["remove", "kick", "ban"], "revoke NAME"),
    (&["config", "settings", "get"], "check"),
    (&["exit-node", "exits", "gateway"], "exit"),
    (&["netcheck", "diagnose", "debug"], "doctor"),
];

/// The same for flags.
const MEANT_BY_FLAGS: [(&str, &str); 7] = [
    ("--exit-node", "exit NAME --all-traffic"),
    ("--advertise-exit-node", "set announce.prefixes=0.0.0.0/0,::/0"),
    ("--advertise-routes", "set announce.prefixes=PREFIX"),
    ("--accept-routes", "set gateways.install_routes=true"),
    ("--accept-dns", "set names=auto"),
    ("--hostname", "set name=NAME"),
    ("--authkey", "join FILE"),
];

/// Returns the error for arguments that have been refused, if we know what they stand for.
pub fn for_arguments(words: &[String]) -> Option<String> {
    let by_flag = words
        .iter()
        .find_map(|word| MEANT_BY_FLAGS.iter().find(|(flag, _)| word.split('=').next() == Some(flag)));
    let meant_by =
        |word: &str| MEANT.iter().find(|(words, _)| words.contains(&word)).map(|&(_, meant)| meant);
    let (typed, meant) = match (by_flag, words) {
        (Some(&(flag, meant)), _) => (format!("flag {flag}"), meant),
        (None, [service, verb, ..]) if service == "service" => {
            let meant = match verb.as_str() {
                "install" | "uninstall" => return None,
                "start" => "service install",
                "status" | "logs" => verb,
                other => meant_by(other)?,
            };
            (format!("command `service {verb}`"), meant)
        }
        (None, [first, ..]) => (format!("command `{first}`"), meant_by(first)?),
        (None, []) => return None,
    };
    Some(format!("there is no {typed}; did you mean `tunhop {meant}`?"))
}
