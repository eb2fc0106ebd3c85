//! A session's builder registers each function under all its names, in no fixed order.
//!
//! So a built-in that a user has replaced can come back through one of its aliases.

use std::collections::HashMap;
use std::sync::Arc;

/// `functions`, with a built-in that survives under an alias before the one that replaced it.
pub(crate) fn in_order<F>(
    functions: &HashMap<String, Arc<F>>,
    names: impl Fn(&F) -> (&str, &[String]),
) -> Vec<Arc<F>> {
    let mut ordered: Vec<_> = functions.values().cloned().collect();
    ordered.sort_by_cached_key(|function| {
        let (name, aliases) = names(function);
        let mut names = aliases.iter().map(String::as_str).chain([name]);
        names.all(|name| {
            functions
                .get(name)
                .is_some_and(|owner| Arc::ptr_eq(owner, function))
        })
    });
    ordered
}
