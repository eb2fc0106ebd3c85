//! Finds SQL files and reads them into statements.

mod decode;
mod split;

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use crate::args::Input;
use crate::error::{Error, Problems, Result};
pub use split::{Statement, split};

/// The folder, beside a query's file, that holds its rewrite under the same file name.
const REFERENCE: &str = "reference";

/// The statements of one file.
pub struct Script {
    /// The short name in the table of results.
    pub name: String,
    /// The file's name in messages.
    pub origin: String,
    pub statements: Vec<Statement>,
    /// A rewrite of each of the script's queries, in order.
    pub references: Vec<Statement>,
}

impl Script {
    pub fn from_text(name: &str, text: &str) -> Self {
        Self {
            name: name.to_owned(),
            origin: name.to_owned(),
            statements: split(text),
            references: Vec::new(),
        }
    }
}

/// Reads every script that can be read, and reports the others.
pub fn load(input: &Input, problems: &mut Problems) -> Vec<Script> {
    let mut files = Vec::new();
    for path in &input.paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let before = files.len();
        find(path, &mut HashSet::new(), &mut files, problems);
        if files.len() == before {
            problems.report(Error::at(path.display(), "no .sql files in this folder"));
        }
    }

    let root = common_folder(&files);
    let mut scripts = Vec::new();
    for file in &files {
        match read(file) {
            Ok(statements) => scripts.push(Script {
                name: short_name(file, root),
                origin: file.display().to_string(),
                statements,
                references: references(file).unwrap_or_else(|error| {
                    problems.report(error);
                    Vec::new()
                }),
            }),
            Err(error) => problems.report(error),
        }
    }
    scripts.extend(
        input
            .command
            .iter()
            .map(|text| Script::from_text("command", text)),
    );
    scripts
}

/// The entries of `folder` in name order, without the hidden ones.
pub fn entries(folder: &Path) -> Result<Vec<PathBuf>> {
    let list = || -> std::io::Result<Vec<_>> {
        fs::read_dir(folder)?
            .map(|entry| Ok(entry?.path()))
            .collect()
    };
    let mut paths = list().map_err(|error| Error::at(folder.display(), error))?;
    paths.retain(|path| {
        path.file_name()
            .is_some_and(|name| !name.as_encoded_bytes().starts_with(b"."))
    });
    paths.sort();
    Ok(paths)
}

pub fn has_extension(path: &Path, extension: &str) -> bool {
    path.extension()
        .is_some_and(|found| found.eq_ignore_ascii_case(extension))
}

fn find(
    folder: &Path,
    seen: &mut HashSet<PathBuf>,
    files: &mut Vec<PathBuf>,
    problems: &mut Problems,
) {
    // A symbolic link can lead back to a folder above it.
    if folder.canonicalize().is_ok_and(|real| !seen.insert(real)) {
        return;
    }
    let paths = match entries(folder) {
        Ok(paths) => paths,
        Err(error) => return problems.report(error),
    };
    let (folders, others): (Vec<_>, Vec<_>) = paths.into_iter().partition(|path| path.is_dir());
    files.extend(others.into_iter().filter(|path| has_extension(path, "sql")));
    for folder in folders.iter().filter(|path| !path.ends_with(REFERENCE)) {
        find(folder, seen, files, problems);
    }
}

fn read(file: &Path) -> Result<Vec<Statement>> {
    let bytes = fs::read(file).map_err(|error| Error::at(file.display(), error))?;
    let text = decode::decode(&bytes).map_err(|error| Error::at(file.display(), error))?;
    Ok(split(&text))
}

fn references(file: &Path) -> Result<Vec<Statement>> {
    let reference = file
        .with_file_name(REFERENCE)
        .join(file.file_name().unwrap_or_default());
    if reference.is_file() {
        read(&reference)
    } else {
        Ok(Vec::new())
    }
}

/// The deepest folder that holds all the files.
fn common_folder(files: &[PathBuf]) -> Option<&Path> {
    let mut folders = files.first()?.ancestors().skip(1);
    folders.find(|folder| files.iter().all(|file| file.starts_with(folder)))
}

fn short_name(file: &Path, root: Option<&Path>) -> String {
    let relative = root.and_then(|root| file.strip_prefix(root).ok());
    let name = relative.unwrap_or(file).with_extension("");
    name.to_string_lossy()
        .replace(std::path::MAIN_SEPARATOR, "/")
}
