//! `eager run`, and the flags that stand in for a host.

use serde_json::{Value, json};

use crate::{Folder, PAYROLL, each};

const AWKWARD: &str = "SELECT 'a,\"b\"' || chr(10) AS \"x,y\", '' AS empty, NULL AS nothing, \
                       [1, 2] AS list, 'NaN'::double AS nan, 1.5::float AS f, 1.10::decimal(4, 2) AS d";

fn printed(format: &str, sql: &str) -> String {
    let output = Folder::new().eager(&["run", "--data", "data", "--format", format, "-c", sql]);
    assert_eq!(output.status, 0, "{}", output.err);
    output.out
}

#[test]
fn a_query_that_stock_refuses_prints_its_table() {
    let sql = "SELECT id, (SELECT sum(salary) FROM employees WHERE dept < id) AS below \
               FROM departments ORDER BY id";
    let table = "\
+----+-------+
| id | below |
+----+-------+
| 1  | NULL  |
| 2  | 30    |
| 3  | 60    |
+----+-------+
3 rows
";
    assert_eq!(printed("table", sql), table);
    let stock =
        Folder::new().eager(&["run", "--data=data", "--set=eager.enabled=false", "-c", sql]);
    assert_eq!((stock.status, stock.out.as_str()), (1, ""));
}

#[test]
fn csv_and_json_lose_no_value() {
    assert_eq!(
        printed("csv", AWKWARD),
        "\"x,y\",empty,nothing,list,nan,f,d\n\"a,\"\"b\"\"\n\",\"\",,\"[1, 2]\",NaN,1.5,1.10\n"
    );
    assert_eq!(
        serde_json::from_str::<Value>(&printed("json", AWKWARD)).unwrap(),
        json!([{"x,y": "a,\"b\"\n", "empty": "", "nothing": null, "list": [1, 2],
                "nan": "NaN", "f": 1.5, "d": 1.1}])
    );
}

#[test]
fn many_batches_make_one_document() {
    let sql = "SELECT * FROM range(20000)";
    let rows: Vec<Value> = serde_json::from_str(&printed("json", sql)).unwrap();
    assert_eq!(rows.len(), 20000);
    assert_eq!(printed("csv", sql).lines().count(), 20001);
}

#[test]
fn an_empty_result_keeps_its_form() {
    let sql = "SELECT id FROM departments WHERE id > 9";
    assert_eq!(
        printed("table", sql),
        "+----+\n| id |\n+----+\n+----+\n0 rows\n"
    );
    assert_eq!(printed("csv", sql), "id\n");
    assert_eq!(printed("json", sql), "[]\n");
}

#[test]
fn columns_of_one_name_gain_their_tables() {
    let sql = "SELECT a.id, b.id, b.floor FROM departments a JOIN departments b ON a.id = b.id + 2";
    assert_eq!(
        printed("json", sql),
        "[\n{\"a.id\":3,\"b.id\":1,\"floor\":7}\n]\n"
    );
}

#[test]
fn each_statement_prints_or_fails_in_turn() {
    let sql = "CREATE TABLE t AS SELECT 0 AS n;\nSELECT 1 / n FROM t;\nSELECT n FROM t;
               SHOW datafusion.runtime.memory_limit";
    let limit = "--set=datafusion.runtime.memory_limit=4G";
    let output = Folder::new().eager(&["run", "--format=csv", limit, "-c", sql]);
    assert_eq!(
        output.out,
        "n\n0\n\nname,value\ndatafusion.runtime.memory_limit,4G\n"
    );
    assert!(
        output.status == 1 && output.err.contains("command:2"),
        "{}",
        output.err
    );
}

#[test]
fn a_memory_limit_binds() {
    let limit = "--set=datafusion.runtime.memory_limit=0.01K";
    let results = Folder::new().compare(&[limit, "-c", PAYROLL], 1);
    for engine in ["stock", "eager"] {
        let error = each(&results, engine).to_string();
        assert!(error.contains("Resources exhausted"), "{error}");
    }
}

#[test]
fn the_host_flags_work_together() {
    let limit = "--set=datafusion.runtime.memory_limit=4G";
    let flags = ["--opaque", "--host-planner", "--cold", limit, "-c", PAYROLL];
    let results = Folder::new().compare(&flags, 0);
    assert_eq!(each(&results, "verdict"), json!(["agree"]));
    assert!(results["opaque"] == true && results["host_planner"] == true);
}
