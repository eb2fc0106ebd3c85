//! Finds the test files in the `datafusion-sqllogictest` package.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::Result;

const PACKAGE: &str = "datafusion-sqllogictest";

/// Copies the package's files and data below `scratch`, and returns the folder to run them in.
///
/// That folder is as deep as in DataFusion's repository, so that paths which start with `../..`
/// stay inside `scratch`.
pub fn copy_into(scratch: &Path) -> Result<PathBuf> {
    let (source, target) = (locate()?, scratch.join("datafusion").join("sqllogictest"));
    for folder in ["test_files", "data"] {
        fs::create_dir_all(target.join(folder))?;
        for entry in fs::read_dir(source.join(folder))? {
            let entry = entry?;
            if entry.file_type()?.is_file() {
                fs::copy(entry.path(), target.join(folder).join(entry.file_name()))?;
            }
        }
    }
    Ok(target)
}

/// The names of the `.slt` files below the current folder, sorted.
pub fn test_files() -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir("test_files")? {
        names.push(entry?.file_name().to_string_lossy().into_owned());
    }
    names.retain(|name| name.ends_with(".slt"));
    names.sort();
    Ok(names)
}

fn locate() -> Result<PathBuf> {
    let cargo = std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into());
    let output = Command::new(cargo)
        .args(["metadata", "--format-version=1", "--locked"])
        .args(["--filter-platform", "host-tuple"])
        .current_dir(env!("CARGO_MANIFEST_DIR"))
        .output()
        .map_err(|error| format!("cannot run cargo metadata: {error}"))?;
    if !output.status.success() {
        let message = String::from_utf8_lossy(&output.stderr);
        return Err(format!("cargo metadata failed: {message}").into());
    }
    let metadata: Value = serde_json::from_slice(&output.stdout)?;
    let folder = (metadata["packages"].as_array().into_iter().flatten())
        .find(|package| package["name"] == PACKAGE)
        .and_then(|package| Path::new(package["manifest_path"].as_str()?).parent());
    Ok(folder
        .ok_or(format!("cargo metadata does not list {PACKAGE}"))?
        .to_owned())
}
