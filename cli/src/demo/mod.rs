//! `eager demo`: a comparison that brings its own data and queries.

mod tpch;

use std::env;
use std::path::PathBuf;

use crate::args::{Demo, Format, Method, Session};
use crate::compare;
use crate::error::{Problems, Result, print};
use crate::sql::Script;

const QUERIES: &[(&str, &str)] = &[
    ("star", include_str!("queries/star.sql")),
    ("wide_keys", include_str!("queries/wide_keys.sql")),
    ("rollup", include_str!("queries/rollup.sql")),
    ("product", include_str!("queries/product.sql")),
    ("count_distinct", include_str!("queries/count_distinct.sql")),
    ("fan_out_first", include_str!("queries/fan_out_first.sql")),
    ("dashboard", include_str!("queries/dashboard.sql")),
    (
        "selective_dimension",
        include_str!("queries/selective_dimension.sql"),
    ),
];

pub async fn run(args: Demo, problems: &mut Problems) -> Result<()> {
    let scale = args.scale;
    let folder = args
        .data
        .unwrap_or_else(cache_folder)
        .join(format!("tpch-sf{scale}"));
    print(format_args!(
        "TPC-H at scale factor {scale}, in {}\n",
        folder.display()
    ))?;
    tpch::generate(&folder, scale)?;

    let scripts = QUERIES
        .iter()
        .map(|(name, sql)| Script::from_text(name, sql))
        .collect();
    let session = Session {
        data: Some(folder),
        ..Session::default()
    };
    let method = Method {
        runs: args.runs,
        cold: false,
        plan_only: false,
        skip_stock: false,
    };
    compare::run(scripts, &session, &method, &Format::default(), problems).await?;
    print("\nFor your own queries: `eager compare` or `eager explain`, with --data DIR FILE.sql")
}

fn cache_folder() -> PathBuf {
    let variable = |name| {
        env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    variable("XDG_CACHE_HOME")
        .or_else(|| variable("LOCALAPPDATA"))
        .or_else(|| Some(env::home_dir()?.join(".cache")))
        .unwrap_or_else(env::temp_dir)
        .join("datafusion-eager")
}
