//! The formats of `--data`, as people save them.

use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::arrow::ipc::writer::{FileWriter, StreamWriter};

use crate::{Folder, Output};

/// Prints the table `t` that these files make.
fn select(files: &[(&str, &[u8])], format: &str, sql: &str) -> Output {
    let folder = Folder::new();
    for (name, contents) in files {
        folder.write(&format!("in/{name}"), contents);
    }
    folder.eager(&["run", "--data", "in", "--format", format, "-c", sql])
}

/// The rows of `t` as JSON objects with a space between them, and the notes.
fn rows(files: &[(&str, &[u8])]) -> (String, String) {
    let output = select(files, "json", "SELECT * FROM t");
    assert_eq!(output.status, 0, "{}", output.err);
    let rows = output.out.lines().filter(|line| line.starts_with('{'));
    let rows: Vec<_> = rows.map(|row| row.trim_end_matches(',')).collect();
    (rows.join(" "), output.err)
}

fn assert_refused(files: &[(&str, &[u8])], cause: &str) {
    let output = select(files, "csv", "SELECT 1");
    let name = files[files.len() - 1].0.rsplit('/').next().unwrap();
    assert_eq!(
        (output.status, output.err.lines().count()),
        (1, 1),
        "{cause}: {}",
        output.err
    );
    assert!(
        output.err.contains(name) && output.err.contains(cause),
        "{cause}: {}",
        output.err
    );
}

fn utf16(text: &str) -> Vec<u8> {
    let marked = format!("\u{FEFF}{text}");
    marked.encode_utf16().flat_map(u16::to_le_bytes).collect()
}

/// The column `n` with one value, as an Arrow file and as an Arrow stream.
fn arrow(n: i64) -> (Vec<u8>, Vec<u8>) {
    let column: ArrayRef = Arc::new(Int64Array::from(vec![n]));
    let batch = RecordBatch::try_from_iter([("n", column)]).unwrap();
    let mut file = FileWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    let mut stream = StreamWriter::try_new(Vec::new(), &batch.schema()).unwrap();
    file.write(&batch).unwrap();
    stream.write(&batch).unwrap();
    (file.into_inner().unwrap(), stream.into_inner().unwrap())
}

#[test]
fn every_spelling_of_a_text_file_gives_the_same_rows() {
    let expected = r#"{"name":"Zoë, \"Z\"\nB","pay":1.5} {"name":"Al","pay":null}"#;
    let csv = "name,pay\n\"Zoë, \"\"Z\"\"\nB\",1.5\nAl,\n";
    let with =
        |d: &str, end: &str| format!("name{d}pay{end}\"Zoë, \"\"Z\"\"\nB\"{d}1.5{end}Al{d}{end}");
    let array = format!("[\r\n{}\r\n]", expected.replace("} {", "},\r\n{"));
    for (name, contents) in [
        ("t.csv", csv.into()),
        (
            "T.CSV",
            format!("\u{FEFF}{}\r\n\u{1A}", with(",", "\r\n")).into(),
        ),
        ("t.csv", with(",", "\r").into()),
        ("t.csv", with(", ", "\n").into()),
        ("t.csv", with(",", ",\n").into()),
        ("t.csv", with("|", "\n\n").into()),
        ("t.csv", with(";", "\n").replace("1.5", "1,5").into()),
        ("t.csv", format!("sep=:\r\n{}", with(":", "\r\n")).into()),
        ("t.csv", csv.replace("Al,", "Al,NA").into()),
        ("t.tsv", utf16(&with("\t", "\r\n"))),
        ("t.json", utf16(&array)),
        (
            "t.JSONL",
            expected.replace("} {", "}\r\n\r\n\u{FEFF}{").into(),
        ),
        ("t.ndjson", expected.replace(",\"pay\":null", "").into()),
    ] {
        let text = String::from_utf8_lossy(&contents);
        assert_eq!(
            rows(&[(name, &contents)]),
            (expected.into(), "".into()),
            "{text}"
        );
    }
}

#[test]
fn a_csv_column_has_the_type_of_all_its_values() {
    let head = "i,f,b,d,ts,z,s\n";
    let row = "9007199254740993,1,TRUE,2024-02-29,2024-01-01,2024-01-01T00:00:00+02:00,1\n";
    let last = "-1,1e-3,false,,2024-01-01 10:00:00.5,2024-01-01T00:00:00Z,x\n";
    let text = format!("{head}{}{last}", row.repeat(9000));
    let sql = "SELECT max(i) i, min(f) f, bool_and(b) b, max(d) + INTERVAL '1 day' d, max(ts) ts, \
               min(z) z, max(s) s, count(*) n FROM t";
    let output = select(&[("t.csv", text.as_bytes())], "csv", sql);
    assert_eq!(
        output.out.lines().nth(1),
        Some(
            "9007199254740993,0.001,false,2024-03-01,2024-01-01T10:00:00.500,2023-12-31T22:00:00Z,x,9001"
        )
    );
    assert!(output.err.contains("\"x\" on line 9002"), "{}", output.err);
}

#[test]
fn a_value_without_one_clear_meaning_stays_text_with_a_note() {
    for value in [
        "01234",
        "+4930123",
        "1,234",
        "1.234",
        "1.234,5",
        "01/02/2024",
        "2023-02-29",
        "12345678901234567890",
        "0.12345678901234567891",
        "2024-01-01 00:00:00.123456789",
        "1e999",
    ] {
        let (rows, notes) = rows(&[("t.csv", format!("a;b\nx;{value}\n").as_bytes())]);
        assert_eq!(rows, format!(r#"{{"a":"x","b":"{value}"}}"#));
        assert!(notes.contains(&format!("{value:?} on line 2")), "{notes}");
    }
}

#[test]
fn csv_keeps_the_edges_of_a_table() {
    assert_eq!(rows(&[("t.csv", b"a,b\n")]).0, "");
    assert_eq!(
        rows(&[("t.csv", b",a\n0,NA\n1,\"\"")]).0,
        r#"{"column_1":0,"a":"NA"} {"column_1":1,"a":""}"#
    );
    let (found, notes) = rows(&[("t.csv", b"a,b\n,\n1,2\n,\n")]);
    assert_eq!(found, r#"{"a":1,"b":2}"#);
    assert!(notes.contains("line 2"), "{notes}");
}

#[test]
fn json_keeps_nested_and_mixed_values() {
    let text = br#"[{"id": 9007199254740993, "o": {"l": [1, 2.5]}, "m": 1.50, "e": {}},
                    {"m": "]\\\"[,", "o": {"k": true}}]"#;
    let (rows, notes) = rows(&[("t.json", text)]);
    assert_eq!(
        rows,
        r#"{"id":9007199254740993,"o":{"l":[1.0,2.5],"k":null},"m":"1.50","e":{}} "#.to_owned()
            + r#"{"id":null,"o":{"l":null,"k":true},"m":"]\\\"[,","e":null}"#
    );
    assert!(
        notes.contains("\"m\" holds values of several types"),
        "{notes}"
    );
}

#[test]
fn arrow_files_streams_and_folders_are_tables() {
    let ((file, stream), (_, second)) = (arrow(1), arrow(2));
    let appended = [stream.as_slice(), &second].concat();
    for files in [
        &[("t.arrows", appended.as_slice())][..],
        &[("t/a.FEATHER", &file), ("t/b.arrow", &second)],
        &[
            ("t/a.csv", b"n\n1"),
            ("t/b.csv", b""),
            ("t/c.csv", b"n\r\n2"),
            ("t/_SUCCESS", b""),
        ],
        &[("t/a.json", b"{\"n\":1}"), ("t/b.json", b"[{\"n\":2}]")],
    ] {
        assert_eq!(rows(files).0, r#"{"n":1} {"n":2}"#, "{}", files[0].0);
    }
}

#[test]
fn one_compressed_file_is_a_table() {
    let folder = Folder::new();
    let copy = "COPY employees TO 't.csv.gz' STORED AS CSV OPTIONS ('format.compression' 'gzip'); SELECT 1";
    assert_eq!(
        folder.eager(&["run", "--data", "data", "-c", copy]).status,
        0
    );
    let sql = "SELECT sum(salary) s FROM t";
    let output = folder.eager(&["run", "--data", "t.csv.gz", "--format", "csv", "-c", sql]);
    assert_eq!(output.out, "s\n100\n", "{}", output.err);
}

#[test]
fn parquet_keeps_its_name_and_all_its_files() {
    let folder = Folder::new();
    folder.write("data/employees.csv", "salary\n1\n");
    folder.write("data/employees/notes.json", "{}");
    folder.parquet("data/loud/0.PARQUET", [("a", &[5]), ("b", &[6])]);
    let sql = "SELECT sum(salary + a) s FROM employees, loud";
    let run = || folder.eager(&["run", "--data", "data", "--format", "csv", "-c", sql]);
    let output = run();
    assert_eq!((output.status, output.out.as_str()), (0, "s\n120\n"));
    assert!(
        output.err.contains("employees.csv: not read"),
        "{}",
        output.err
    );

    folder.parquet("data/loud/1.parquet", [("a", &[5]), ("b", &[6])]);
    assert!(run().err.contains("give them one spelling"));
}

#[test]
fn a_bad_file_is_named_with_its_cause() {
    let (file, stream) = arrow(1);
    for (name, contents, cause) in [
        ("t.csv", &b""[..], "empty"),
        ("t.csv", b"\xEF\xBB\xBF\r\n", "empty"),
        ("t.csv", b"a,b\n1,caf\xE9\n", "line 2 is not UTF-8"),
        ("t.csv", b"a,b\n1,x\0\n", "line 2 holds a NUL"),
        ("t.csv", b"PK\x03\x04\x14\0", "Excel workbook"),
        (
            "t.csv",
            b"a,b\n1,\"x\n2,y\n",
            "line 2: a quote is never closed",
        ),
        ("t.csv", b"a,b\n1,\"x\\\"y\"\n", "line 2: text follows"),
        ("t.csv", b"a,b\n\"x\ny\",1\n2\n", "line 4 has 1 field,"),
        ("t.csv", b"a,b\n1,x,\n", "line 2 has 3 fields"),
        ("t.csv", b"a,b\n1,2\na,b\n", "line 3 repeats the header"),
        ("t.csv", b"a,a\n1,2\n", "two columns are named"),
        ("t.csv", b"Report\n\na;b\n1;2\n", "if it is a title"),
        ("t.csv", b"Report,,\na,b,c\n1,2,3\n", "if it is a title"),
        ("t.csv", b"x,1\ny,2\n", "looks like data"),
        ("t.csv", b"a;b, net\nx;1,5\n", "sep=;"),
        ("t.json", b"", "empty"),
        ("t.json", b"[]", "no row has a key"),
        ("t.json", b"[{\"a\":1},\n", "not valid JSON"),
        ("t.json", b"{\"a\":1}\n{\"a\":}", "line 2"),
        ("t.json", b"{\"a\":1}\n2", "line 2"),
        ("t.json", b"[[1]]", "an object for each row"),
        ("t.json", b"{\"a\":1,\"a\":2}", "\"a\" is repeated"),
        (
            "t.json",
            b"{\"a\":1}\n{\"a\":[1]}",
            "but an array at line 2",
        ),
        ("t.json", b"{\"a\":9223372036854775808}", "too large"),
        ("t.arrow", b"", "empty"),
        ("t.arrow", b"a,b\n", "neither"),
        ("t.feather", b"FEA1", "version 1"),
        ("t.arrow", &file[..file.len() - 1], "cut short"),
        ("t.arrow", &stream[..stream.len() - 8], "cut short"),
        ("t/k=1/a.csv", b"a\n1\n", "Parquet only"),
    ] {
        assert_refused(&[(name, contents)], cause);
    }
    let first = ("t/a.csv", &b"a\n1\n"[..]);
    assert_refused(&[first, ("t/b.csv", b"b\n1\n")], "header differs");
    assert_refused(&[first, ("t/b.json", b"{\"a\":1}")], "another format");
    assert_refused(&[first, ("t.json", b"{\"a\":1}")], "the same name");
}
