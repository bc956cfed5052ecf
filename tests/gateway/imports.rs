//! Imports run one way, as docs/design/architecture.md has it.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

const LEG: &str = "iwf sip media keys leg";
const ROUTING: &str = "iwf sip media keys leg mcptt gsmr directory routing";
const CORE: &str = "iwf sip media keys leg mcptt gsmr directory routing record floor affiliation call messaging";

/// What each folder may use, beside the files at the top of `src/`. `None` is all of them.
fn allowed(folder: &str) -> Option<String> {
    Some(match folder {
        "iwf" | "sip" | "media" | "keys" => String::new(),
        "leg" | "mcptt" | "gsmr" => LEG.into(),
        "directory" => "iwf".into(),
        "record" => "iwf sip media".into(),
        "routing" | "affiliation" => ROUTING.into(),
        "messaging" => format!("{ROUTING} record"),
        "floor" => "iwf media mcptt".into(),
        "call" | "switch" => CORE.into(),
        "sheet" => "iwf directory record".into(),
        "store" => "iwf keys directory record".into(),
        "net" => "sip".into(),
        "config" => format!("{CORE} switch store net"),
        "admin" => format!("{CORE} switch store sheet net config"),
        "node" => format!("{CORE} switch store sheet net config admin"),
        "sim" => format!("{CORE} switch net config"),
        "cli" | "scenarios" | "fuzz" => return None,
        new => panic!("{new}/ has no place in the order yet"),
    })
}

fn children(folder: &Path) -> Vec<PathBuf> {
    std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

fn name(path: &Path) -> String {
    path.file_stem().unwrap().to_str().unwrap().into()
}

/// Without its comments and tests.
fn code(file: &Path) -> String {
    let text = std::fs::read_to_string(file).unwrap_or_default();
    let lines = text.split("#[cfg(test)]\nmod tests").next().unwrap().lines();
    lines.filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join("\n")
}

fn code_below(path: &Path) -> String {
    if path.is_dir() { children(path).iter().map(|child| code_below(child)).collect() } else { code(path) }
}

/// The names that follow `prefix` in `code`, alone or in braces.
fn names_after(prefix: &str, code: &str) -> BTreeSet<String> {
    let word = |text: &str| text.trim().chars().take_while(|it| it.is_alphanumeric() || *it == '_').collect();
    let names = |rest: &str| -> Vec<String> {
        match rest.strip_prefix('{') {
            Some(list) => list.split(';').next().unwrap().split(',').map(word).collect(),
            None => vec![word(rest)],
        }
    };
    code.split(prefix).skip(1).flat_map(names).collect()
}

/// Which of the modules in `folder` each of them uses. `path` is the folder's own, as `crate::call::`.
fn uses_within(folder: &Path, path: &str) -> BTreeMap<String, BTreeSet<String>> {
    let is_module = |child: &PathBuf| !["mod", "lib", "main"].contains(&name(child).as_str());
    let (modules, parent) =
        (Vec::from_iter(children(folder).into_iter().filter(is_module)), code(&folder.join("mod.rs")));
    let mut owners = BTreeMap::new();
    for module in modules.iter().map(|module| name(module)) {
        let passed_on = names_after(&format!("use {module}::"), &parent);
        owners.extend(passed_on.into_iter().chain([module.clone()]).map(|item| (item, module.clone())));
    }
    let uses = |module: &PathBuf| {
        let mut names = names_after(path, &code_below(module));
        names.extend(names_after(
            "super::",
            &code(&if module.is_dir() { module.join("mod.rs") } else { module.clone() }),
        ));
        names.iter().filter_map(|item| owners.get(item).cloned()).filter(|owner| *owner != name(module)).collect()
    };
    modules.iter().map(|module| (name(module), uses(module))).collect()
}

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

#[test]
fn each_folder_uses_only_those_that_it_may() {
    let is_folder = |name: &String| source().join(name).is_dir();
    let uses = uses_within(&source(), "crate::");
    assert!(uses["call"].contains("floor"), "no imports were found");
    for (folder, used) in uses.iter().filter(|(name, _)| is_folder(name)) {
        let Some(allowed) = allowed(folder) else { continue };
        let is_allowed = |name: &String| !is_folder(name) || allowed.split(' ').any(|it| it == name);
        assert_eq!(
            Vec::from_iter(used.iter().filter(|name| !is_allowed(name))),
            [""; 0],
            "{folder}/ may not use these"
        );
    }
}

#[test]
fn no_modules_of_a_folder_use_each_other_in_a_circle() {
    let mut folders = vec![(source(), "crate::".to_owned())];
    while let Some((folder, path)) = folders.pop() {
        let mut uses = uses_within(&folder, &path);
        uses.retain(|module, _| !["scenarios", "fuzz", "testing"].contains(&module.as_str()));
        let inner = uses.keys().map(|module| (folder.join(module), format!("{path}{module}::")));
        folders.extend(inner.filter(|(inner, _)| inner.is_dir()));
        while let Some(leaf) = uses.iter().find(|(_, used)| !used.iter().any(|it| uses.contains_key(it))) {
            uses.remove(&leaf.0.clone());
        }
        assert!(uses.is_empty(), "there is a circle in {path} among {uses:?}");
    }
}
