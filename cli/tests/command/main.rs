//! Runs the `eager` binary on a few rows.

mod data;
mod run;

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use datafusion::arrow::array::{ArrayRef, Int64Array, RecordBatch};
use datafusion::parquet::arrow::ArrowWriter;
use serde_json::{Value, json};
use tempfile::TempDir;

const PAYROLL: &str = "SELECT d.floor, sum(e.salary) FROM employees e \
                       JOIN departments d ON e.dept = d.id GROUP BY d.floor";

/// A working folder whose `data` holds one table as a file and one as a folder.
struct Folder(TempDir);

struct Output {
    status: i32,
    out: String,
    err: String,
}

impl Folder {
    fn new() -> Self {
        // Characters that mean something in SQL, in a URL or in a file pattern.
        let folder = Self(TempDir::with_prefix("it's [100%] #é ").unwrap());
        folder.parquet(
            "data/employees/0.parquet",
            [("dept", &[1, 1, 2, 3]), ("salary", &[10, 20, 30, 40])],
        );
        folder.parquet(
            "data/Departments.parquet",
            [("id", &[1, 2, 3]), ("floor", &[7, 7, 8])],
        );
        folder
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        let path = self.path().join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, contents).unwrap();
    }

    fn parquet(&self, name: &str, columns: [(&str, &[i64]); 2]) {
        let columns = columns.map(|(name, values)| {
            (
                name,
                Arc::new(Int64Array::from(values.to_vec())) as ArrayRef,
            )
        });
        let batch = RecordBatch::try_from_iter(columns).unwrap();
        let mut writer = ArrowWriter::try_new(Vec::new(), batch.schema(), None).unwrap();
        writer.write(&batch).unwrap();
        self.write(name, writer.into_inner().unwrap());
    }

    fn command(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_eager"));
        command.current_dir(self.path()).args(args);
        command
    }

    fn eager(&self, args: &[&str]) -> Output {
        let output = self.command(args).output().unwrap();
        Output {
            status: output.status.code().unwrap(),
            out: String::from_utf8(output.stdout).unwrap(),
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }

    /// The JSON of a comparison over `data` that ends with `status`.
    fn compare(&self, args: &[&str], status: i32) -> Value {
        let output = self.eager(&[&["compare", "--json", "--data", "data"], args].concat());
        assert_eq!(output.status, status, "{}", output.err);
        serde_json::from_str(&output.out).unwrap()
    }
}

/// One field of every query.
fn each(results: &Value, field: &str) -> Value {
    let queries = results["queries"].as_array().unwrap();
    queries.iter().map(|query| query[field].clone()).collect()
}

#[test]
fn the_table_shows_times_rules_and_totals() {
    let folder = Folder::new();
    folder.write("q/payroll.sql", PAYROLL);
    folder.write("q/reference/payroll.sql", "VALUES (7, 60), (8, 40)");
    let output = folder.eager(&[
        "compare",
        "--data",
        "data",
        "--memory",
        "--set",
        "eager.force=true",
        "q",
    ]);
    assert_eq!(output.status, 0, "{}", output.err);

    let lines: Vec<_> = output.out.lines().collect();
    assert_eq!(lines.len(), 5, "{}", output.out);
    assert!(lines[0].contains("eager/ref") && lines[0].contains("eager MiB"));
    assert!(lines[1].starts_with("payroll") && lines[1].contains("agree"));
    assert!(lines[1].contains("aggregation"), "{}", lines[1]);
    assert!(lines[3].starts_with("total of 1") && lines[4].starts_with("geometric mean"));
}

#[test]
fn every_mode_gives_the_answer_and_its_measurements() {
    let folder = Folder::new();
    for mode in [
        "--cold",
        "--in-memory",
        "--opaque",
        "--host-planner",
        "--set=datafusion.runtime.memory_limit=1G",
    ] {
        let results = folder.compare(&[mode, "--runs", "2", "-c", PAYROLL], 0);
        let query = &results["queries"][0];
        assert_eq!(
            (&query["verdict"], &query["rows"]),
            (&json!("agree"), &json!(2)),
            "{mode}"
        );
        for engine in ["stock", "eager"] {
            assert_eq!(query[engine]["runs_ms"].as_array().unwrap().len(), 2);
            assert!(query[engine]["peak_bytes"].as_u64().unwrap() > 0, "{mode}");
        }
    }
}

#[test]
fn plan_only_runs_nothing() {
    let (folder, sql) = (Folder::new(), "SELECT 1 / (salary - 10) FROM employees");
    assert_eq!(
        each(&folder.compare(&["--plan-only", "-c", sql], 0), "verdict"),
        json!(["planned"])
    );
    assert_eq!(
        each(&folder.compare(&["-c", sql], 1), "verdict"),
        json!(["failed"])
    );
}

#[test]
fn set_up_that_writes_files_runs_once() {
    let folder = Folder::new();
    let sql = "SELECT * FROM employees;
               INSERT INTO employees VALUES (1, 50);
               PREPARE hire AS INSERT INTO employees VALUES (2, 60); EXECUTE hire;
               EXPLAIN ANALYZE INSERT INTO employees VALUES (3, 70);
               SELECT * FROM employees";
    let results = folder.compare(&["--cold", "-c", sql], 0);
    assert_eq!(each(&results, "rows"), json!([4, 6]));
    assert_eq!(
        fs::read_dir(folder.path().join("data/employees"))
            .unwrap()
            .count(),
        3
    );
}

#[test]
fn new_contexts_keep_the_set_up() {
    let sql = "SELECT random() AS r INTO noise FROM employees;
               SET datafusion.sql_parser.enable_ident_normalization = false;
               SET eager.enabled = false;
               CREATE VIEW Loud AS SELECT r AS R FROM noise;
               PREPARE above(DOUBLE) AS SELECT \"R\" FROM Loud WHERE R >= $1;
               EXECUTE above(0.0); SELECT R FROM Loud";
    let results = Folder::new().compare(&["--cold", "-c", sql], 0);
    assert_eq!(each(&results, "verdict"), json!(["agree", "agree"]));
    assert_eq!(each(&results, "rows"), json!([4, 4]));
}

#[test]
fn a_query_that_stock_refuses_is_checked_against_its_reference() {
    let folder = Folder::new();
    let sql = "SELECT id, (SELECT sum(salary) FROM employees WHERE dept <= id) FROM departments";
    for name in ["alone", "right", "wrong"] {
        folder.write(&format!("q/{name}.sql"), sql);
    }
    folder.write("q/reference/right.sql", "VALUES (1, 30), (2, 60), (3, 100)");
    folder.write("q/reference/wrong.sql", "VALUES (1, 30), (2, 60), (3, 101)");

    let results = folder.compare(&["q/alone.sql", "q/right.sql"], 0);
    assert_eq!(each(&results, "verdict"), json!(["unchecked", "agree"]));
    assert!(results["queries"][0]["stock"]["error"].is_string());
    assert_eq!(
        each(&folder.compare(&["q/wrong.sql"], 1), "verdict"),
        json!(["differ"])
    );
}

#[test]
fn bad_input_gets_a_line_each_and_the_rest_runs() {
    let folder = Folder::new();
    folder.write("data/broken.parquet", "not Parquet at all");
    folder.write(
        "q/a.sql",
        "SELECT 1;\nSELECT (;\nSELECT * FROM nowhere;\nSELECT 2",
    );
    let windows = format!("\u{FEFF}-- payroll\r\n{PAYROLL};\r\n");
    folder.write(
        "q/b/c.SQL",
        windows
            .encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );

    let results = folder.compare(&["q", "q/missing.sql"], 1);
    assert_eq!(each(&results, "name"), json!(["a", "a#4", "b/c"]));
    let errors = results["errors"].as_array().unwrap();
    assert_eq!(errors.len(), 4, "{errors:?}");
    for (error, subject) in
        errors
            .iter()
            .zip(["missing.sql", "broken.parquet", "a.sql:2", "a.sql:3"])
    {
        let error = error.as_str().unwrap();
        assert!(error.contains(subject) && !error.contains('\n'), "{error}");
    }
}

#[test]
fn a_bad_folder_or_option_stops_the_run() {
    let folder = Folder::new();
    for (flag, value) in [
        ("--data", "absent"),
        ("--set", "eager.force=maybe"),
        ("--set", "datafusion.nothing=1"),
    ] {
        let output = folder.eager(&["compare", flag, value, "-c", "SELECT 1"]);
        assert_eq!(
            (output.status, output.err.lines().count()),
            (2, 1),
            "{}",
            output.err
        );
        assert!(output.err.contains(value), "{}", output.err);
    }
}

#[test]
fn partition_folders_become_columns() {
    let folder = Folder::new();
    for year in [2024, 2025] {
        folder.parquet(
            &format!("data/pay day/year={year}/0.parquet"),
            [("a", &[1, 2]), ("b", &[3, 4])],
        );
    }
    let results = folder.compare(&["-c", "SELECT a FROM \"pay day\" WHERE year = '2025'"], 0);
    assert_eq!(each(&results, "rows"), json!([2]));
}

#[test]
fn explain_shows_both_plans() {
    let output = Folder::new().eager(&[
        "explain",
        "--data",
        "data",
        "--set",
        "eager.force=true",
        "--physical",
        "--analyze",
        "-c",
        PAYROLL,
    ]);
    assert_eq!(output.status, 0, "{}", output.err);
    let (before, rest) = output.out.split_once("After:").unwrap();
    let (after, rest) = rest.split_once("Why:").unwrap();
    assert_eq!(before.matches("Aggregate:").count(), 1);
    assert!(
        rest.contains("Physical plan before:") && rest.contains("output_rows"),
        "{rest}"
    );
    assert!(after.matches("Aggregate:").count() > 1, "{after}");
}

#[test]
fn a_closed_pipe_ends_the_run_quietly() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let folder = Folder::new();
    let output = folder
        .command(&["explain", "-c", "SELECT 1"])
        .stdout(writer)
        .output()
        .unwrap();
    assert_eq!(output.status.code(), Some(141));
    assert_eq!(String::from_utf8_lossy(&output.stderr), "");
}

#[test]
fn the_demo_makes_its_data_once() {
    let folder = Folder::new();
    let written = || {
        let output = folder.eager(&["demo", "--scale", "0.001", "--runs", "1", "--data", "cache"]);
        assert_eq!(output.status, 0, "{}", output.err);
        assert_eq!(output.out.matches("agree").count(), 8, "{}", output.out);
        let tables = folder.path().join("cache/tpch-sf0.001");
        assert_eq!(fs::read_dir(&tables).unwrap().count(), 8);
        let lineitem = File::open(tables.join("lineitem.parquet")).unwrap();
        lineitem.metadata().unwrap().modified().unwrap()
    };
    assert_eq!(written(), written());
}
