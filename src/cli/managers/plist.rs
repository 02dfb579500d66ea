//! The property list of a launchd job (launchd.plist(5)).

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub const LABEL: &str = "tunhop";
/// A file that starts with this is ours to replace and to remove.
pub const HEADER: &str =
    "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<!-- `tunhop service install` writes this file. -->\n";

/// The ampersand comes first, so that it is the last to be put back.
const ENTITIES: [(&str, &str); 3] = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;")];

/// Returns a job that runs a node from its loading on, and again whenever that has failed.
pub fn job(program: &Path, config: Option<&Path>, state_dir: &Path) -> Result<String> {
    let mut arguments =
        vec![program, "up".as_ref(), "--in-background".as_ref(), "--state-dir".as_ref(), state_dir];
    arguments.extend(config.into_iter().flat_map(|config| ["--config".as_ref(), config]));
    let arguments = arguments.into_iter().map(string).collect::<Result<String>>()?;
    Ok(format!(
        "{HEADER}<plist version=\"1.0\"><dict>\n\
         <key>Label</key><string>{LABEL}</string>\n\
         <key>ProgramArguments</key><array>\n{arguments}</array>\n\
         <key>RunAtLoad</key><true/>\n\
         <key>KeepAlive</key><dict><key>SuccessfulExit</key><false/></dict>\n\
         <key>ProcessType</key><string>Interactive</string>\n\
         </dict></plist>\n"
    ))
}

/// Returns the configuration file of a [`job`].
pub fn config_in(job: &str) -> Option<PathBuf> {
    let (_, rest) = job.split_once("<string>--config</string>\n<string>")?;
    let (text, _) = rest.split_once("</string>")?;
    Some(
        ENTITIES
            .iter()
            .rev()
            .fold(text.to_owned(), |text, (plain, entity)| text.replace(entity, plain))
            .into(),
    )
}

fn string(path: &Path) -> Result<String> {
    let text = path.to_str().filter(|text| !text.contains(char::is_control));
    let text =
        text.with_context(|| format!("a launchd job cannot name {path:?}; move it to a plainer path"))?;
    let text = ENTITIES.iter().fold(text.to_owned(), |text, (plain, entity)| text.replace(plain, entity));
    Ok(format!("<string>{text}</string>\n"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_stays_text_and_is_read_back() {
        let config = Path::new("/Users/a & b/</string>&lt;.yaml");
        let job = job(Path::new("/usr/local/bin/tunhop"), Some(config), Path::new("/state")).unwrap();
        assert!(job.contains("<string>/Users/a &amp; b/&lt;/string&gt;&amp;lt;.yaml</string>"));
        assert_eq!(config_in(&job).as_deref(), Some(config));
    }

    #[test]
    fn a_job_may_have_no_configuration_file() {
        assert_eq!(config_in(&job(Path::new("/tunhop"), None, Path::new("/state")).unwrap()), None);
    }
}
