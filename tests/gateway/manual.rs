//! The manual says what is so.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::gateway::PROGRAM;
use crate::support::*;

fn pages(folder: &Path) -> Vec<PathBuf> {
    let children = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let below = |child: PathBuf| if child.is_dir() { pages(&child) } else { vec![child] };
    children.flat_map(below).filter(|path| path.extension().is_some_and(|it| it == "md")).collect()
}

fn anchor(heading: &str) -> String {
    let kept = heading.trim_start_matches(['#', ' ']).chars().filter(|it| it.is_alphanumeric() || " -_".contains(*it));
    kept.collect::<String>().to_lowercase().replace(' ', "-")
}

#[test]
fn the_getting_started_guide_leads_to_an_emergency_call_that_is_heard_both_ways() {
    let (site, guide) = (Site::new(), include_str!("../../docs/getting-started.md"));
    let commands: String = guide.split("```sh\n").skip(1).map(|block| block.split("```").next().unwrap()).collect();
    let path = format!("{}:{}", Path::new(PROGRAM).parent().unwrap().display(), std::env::var("PATH").unwrap());
    // Whatever fails, or never ends, nothing is left running.
    let script = format!("trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n{commands}");
    let mut shell = Command::new("timeout");
    shell.args(["240", "bash", "-e", "-o", "pipefail", "-c", &script]).env("PATH", path).env("no_proxy", "*");
    let printed = String::from_utf8(output_of(shell.current_dir(site.folder.path()))).unwrap();

    for line in guide.split("```text\n").skip(1).flat_map(|block| block.split("```").next().unwrap().lines()) {
        assert!(line.split("...").all(|piece| printed.contains(piece.trim())), "{line:?} is not in:\n{printed}");
    }
    let speech = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/sim/speech");
    let [caller, callee] = ["caller.wav", "callee.wav"].map(|name| audio::read(&speech.join(name)));
    for (name, said, own) in [
        ("signaller-heard-driver", &caller, &callee),
        ("driver-heard-reply", &callee, &caller),
        ("driver-heard-signaller", &caller, &callee),
        ("signaller-heard-reply", &callee, &caller),
    ] {
        let heard = audio::read(&site.path(&format!("lab/{name}.wav")));
        let [right, wrong] = [said, own].map(|words| audio::likeness(words, &heard));
        println!("{name}: likeness {right:.2}, and {wrong:.2} to the listener's own words");
        assert!(right > 0.8 && right > wrong + 0.1, "{name}");
    }
}

#[test]
fn every_link_leads_somewhere_and_the_readme_lists_every_page() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (pages, readme) = (pages(&root.join("docs")), root.join("README.md"));
    for page in pages.iter().chain([&readme]) {
        let text = fs::read_to_string(page).unwrap();
        for link in text.split("](").skip(1).map(|rest| rest.split(')').next().unwrap()) {
            let (file, section) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            let has_section = || {
                fs::read_to_string(&target)
                    .unwrap()
                    .lines()
                    .any(|line| line.starts_with('#') && anchor(line) == section)
            };
            assert!(target.exists() && (section.is_empty() || has_section()), "{}: {link}", page.display());
        }
    }
    for page in pages {
        let link = format!("]({})", page.strip_prefix(root).unwrap().display());
        assert!(fs::read_to_string(&readme).unwrap().contains(&link), "{link}");
    }
}
