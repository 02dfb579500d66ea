//! Tells a user who has typed another product's command which of ours does that.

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

/// Returns the error for a command line whose first word is `word`, if we know what that stands for.
pub fn for_command(word: &str) -> Option<String> {
    let (_, meant) = MEANT.iter().find(|(words, _)| words.contains(&word))?;
    Some(format!("there is no command `{word}`; did you mean `tunhop {meant}`?"))
}
