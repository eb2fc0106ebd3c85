//! The modules of the library depend on each other in one direction only.

use std::path::Path;

/// Each may use those after it.
const ROOMS: [&str; 7] = [
    "session",
    "physical",
    "rules",
    "workarounds",
    "cost",
    "statistics",
    "algebra",
];

fn check(folder: &Path, forbidden: &[String]) -> std::io::Result<()> {
    for entry in std::fs::read_dir(folder)? {
        let path = entry?.path();
        if path.is_dir() {
            check(&path, forbidden)?;
            continue;
        }
        let text = std::fs::read_to_string(&path)?;
        for line in text.lines().filter(|line| !line.trim().starts_with("//")) {
            let is_upward = forbidden.iter().any(|name| line.contains(name));
            assert!(!is_upward, "{}: {line}", path.display());
        }
    }
    Ok(())
}

#[test]
fn no_module_uses_one_above_it() -> std::io::Result<()> {
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    for (index, room) in ROOMS.iter().enumerate().skip(1) {
        let above = ROOMS[..index].iter().map(|name| format!("crate::{name}"));
        let forbidden: Vec<_> = above.chain(["crate::Eager;".to_owned()]).collect();
        check(&source.join(room), &forbidden)?;
    }
    Ok(())
}
