//! One data file: its format by its name, and its bytes or its text.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use datafusion::datasource::file_format::file_compression_type::FileCompressionType as Compression;

use crate::error::{Error, Result};
use crate::text::{last_line, unicode};

/// A folder's table has the first of these formats that the folder holds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Format {
    Parquet,
    Arrow,
    Csv,
    Json,
}

/// The first bytes of files that get a text format's extension by mistake.
const NOT_TEXT: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "an Excel workbook or another ZIP archive"),
    (b"\xD0\xCF\x11\xE0", "an Excel workbook"),
    (b"\x1F\x8B", "gzip data, whose name should end in .gz"),
    (b"PAR1\x15", "a Parquet file"),
    (b"ARROW1\0", "an Arrow file"),
    (b"\xFF\xFF\xFF\xFF", "an Arrow stream"),
];

pub struct DataFile {
    pub path: PathBuf,
    /// The name without its extensions.
    pub stem: String,
    pub format: Format,
    /// Whether the extension says that tabs separate the fields.
    pub has_tabs: bool,
    compression: Compression,
}

impl DataFile {
    pub fn at(path: &Path) -> Option<Self> {
        let extension = |path: &Path| Some(path.extension()?.to_str()?.to_ascii_lowercase());
        let compression = match extension(path)?.as_str() {
            "gz" => Compression::GZIP,
            "bz2" => Compression::BZIP2,
            "xz" => Compression::XZ,
            "zst" => Compression::ZSTD,
            _ => Compression::UNCOMPRESSED,
        };
        let inner = match compression.is_compressed() {
            true => Path::new(path.file_stem()?),
            false => path,
        };
        let extension = extension(inner)?;
        let format = match extension.as_str() {
            "parquet" if !compression.is_compressed() => Format::Parquet,
            "arrow" | "arrows" | "feather" | "ipc" => Format::Arrow,
            "csv" | "tsv" => Format::Csv,
            "json" | "jsonl" | "ndjson" => Format::Json,
            _ => return None,
        };
        Some(Self {
            path: path.to_owned(),
            stem: inner.file_stem()?.to_string_lossy().into_owned(),
            format,
            has_tabs: extension == "tsv",
            compression,
        })
    }

    pub fn bytes(&self) -> Result<Vec<u8>> {
        // Opening a pipe that has no writer would wait for ever.
        if !self.path.metadata().map_err(Error::new)?.is_file() {
            return Err(Error::new("this is not a regular file"));
        }
        let file = File::open(&self.path).map_err(Error::new)?;
        let mut bytes = Vec::new();
        let mut reader = self.compression.convert_read(file)?;
        reader.read_to_end(&mut bytes).map_err(Error::new)?;
        Ok(bytes)
    }

    /// The text, without the DOS end-of-file mark and without byte-order marks, which also start
    /// later lines when files have been concatenated.
    pub fn text(&self) -> Result<String> {
        let bytes = self.bytes()?;
        if let Some((_, kind)) = NOT_TEXT.iter().find(|(start, _)| bytes.starts_with(start)) {
            return Err(Error::new(format_args!("this is not text, but {kind}")));
        }
        let Some(text) = unicode(&bytes)? else {
            let valid = bytes.utf8_chunks().next().map(|chunk| chunk.valid());
            return Err(Error::new(format_args!(
                "line {} is not UTF-8 or UTF-16 text; save the file as UTF-8",
                last_line(valid.unwrap_or_default())
            )));
        };
        let text = text.trim_start_matches('\u{FEFF}');
        let text = text.trim_end_matches(['\u{1A}', '\0']);
        match text.split_once('\0') {
            Some((before, _)) => Err(Error::new(format_args!(
                "line {} holds a NUL character, so this is not plain text",
                last_line(before)
            ))),
            None => Ok(text.replace("\n\u{FEFF}", "\n")),
        }
    }
}
