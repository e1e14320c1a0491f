//! Inside each crate, a folder or top-level file uses only those below it.
//!
//! Every path that starts at `crate` or climbs out by `super` counts, in an import or in code.
//! Comments do not, nor do unit tests, which may need the whole crate to set up a part.

use std::fs;
use std::path::Path;

use proc_macro2::{TokenStream, TokenTree};

/// The top-level modules of each crate, lowest first.
const CRATES: &[(&str, &str)] = &[
    (
        "engine",
        "error compression durability limits stats metrics counts options health \
         writes log catalog commit lifecycle admin offload engine api testing",
    ),
    ("btree", "signal config memory page node mvcc cache read reconcile mend verify write tree"),
    (
        "nvcache",
        "error names counters os devdax medium hook geometry settings device health store stats \
         backlog policy demand dram alarm shared users cache lookaside tier lab",
    ),
];

/// The names under the crate's root that `code` mentions, from a module `depth` levels below it.
fn root_names(code: TokenStream, depth: usize) -> Vec<String> {
    let tokens = Vec::from_iter(code);
    let words = Vec::from_iter(tokens.iter().map(|token| match token {
        TokenTree::Group(_) => String::new(),
        other => other.to_string(),
    }));
    let words = Vec::from_iter(words.iter().map(String::as_str));
    let (mut names, mut climbed) = (Vec::new(), 0);
    for (i, token) in tokens.iter().enumerate() {
        let at_root = match words[..i] {
            [.., "crate", ":", ":"] => true,
            [.., "super", ":", ":"] => {
                climbed += 1;
                climbed == depth
            }
            [.., "super"] | [.., "super", ":"] => false,
            _ => {
                climbed = 0;
                false
            }
        };
        match (token, &words[..i]) {
            (TokenTree::Group(list), _) if at_root => names.extend(first_words(list.stream())),
            (word, _) if at_root => names.push(word.to_string()),
            (TokenTree::Group(_), [.., "mod", "tests"]) => {}
            (TokenTree::Group(body), [.., "mod", _]) => {
                names.extend(root_names(body.stream(), depth + 1));
            }
            // In `super::{super::a, b}` the climb goes on inside the braces.
            (TokenTree::Group(group), _) => {
                names.extend(root_names(group.stream(), depth - climbed));
            }
            _ => {}
        }
    }
    names
}

/// `a` and `c`, of `a::b, c`.
fn first_words(list: TokenStream) -> Vec<String> {
    let words = Vec::from_iter(list.into_iter().map(|token| token.to_string()));
    words.split(|word| word == ",").filter_map(|path| path.first().cloned()).collect()
}

/// The same for a file, or for all the files in a folder. Each name comes with its file's.
fn uses(path: &Path, depth: usize) -> Vec<(String, String)> {
    let name = path.file_name().unwrap().to_str().unwrap();
    if path.is_dir() {
        let files = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
        let inside = files.flat_map(|file| uses(&file, depth + 1));
        return inside.map(|(file, used)| (format!("{name}/{file}"), used)).collect();
    }
    if !name.ends_with(".rs") || name == "tests.rs" {
        return Vec::new();
    }
    let code = fs::read_to_string(path).unwrap().parse().unwrap();
    let names = root_names(code, depth - usize::from(name == "mod.rs"));
    names.into_iter().map(|used| (name.to_owned(), used)).collect()
}

/// Everything in the folder `src` that goes against `order`.
fn violations(src: &Path, order: &str) -> Vec<String> {
    let rank = |name: &str| order.split_whitespace().position(|module| module == name);
    let mut found = Vec::new();
    for path in fs::read_dir(src).unwrap().map(|entry| entry.unwrap().path()) {
        let module = path.file_stem().unwrap().to_str().unwrap();
        if ["lib", "tests"].contains(&module) {
            continue;
        }
        let Some(own) = rank(module) else {
            found.push(format!("{module} has no place in the order"));
            continue;
        };
        found.extend(uses(&path, 1).into_iter().filter_map(|(file, used)| match rank(&used) {
            Some(other) => (other > own).then(|| format!("{file} uses {used}, which is above it")),
            None => Some(format!("{file} takes {used} from the root: name its module")),
        }));
    }
    found.sort();
    found
}

#[test]
fn each_folder_uses_only_those_below_it() {
    for (name, order) in CRATES {
        let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src");
        let found = violations(&src, order);
        assert!(found.is_empty(), "in {name}/src:\n{}", found.join("\n"));
    }
}

/// The violations in a crate of `low/` and `high.rs`, once `file` holds `code`.
fn violations_with(file: &str, code: &str) -> Vec<String> {
    let src = tempfile::tempdir().unwrap();
    fs::create_dir(src.path().join("low")).unwrap();
    fs::write(src.path().join("high.rs"), "use crate::low::Part;").unwrap();
    fs::write(src.path().join(file), code).unwrap();
    violations(src.path(), "low high")
}

#[test]
fn a_path_that_points_upwards_is_found_however_it_is_spelt() {
    for (file, code) in [
        ("low/part.rs", "use crate::high::Whole;"),
        ("low/part.rs", "use crate::{low::Other, high::{A, B}};"),
        ("low/part.rs", "use super::super::high;"),
        ("low/part.rs", "use super::{super::high, Other};"),
        ("low/part.rs", "fn f() { assert!(crate::high::g()); }"),
        ("low/mod.rs", "impl super::high::Whole {}"),
        ("low/mod.rs", "mod inner { use super::super::high; }"),
    ] {
        let expected = format!("{file} uses high, which is above it");
        assert_eq!(violations_with(file, code), [expected], "{code}");
    }
}

#[test]
fn neither_a_reexport_nor_a_new_module_escapes_the_order() {
    let through_the_root = violations_with("low/mod.rs", "use crate::Whole;");
    assert_eq!(through_the_root, ["low/mod.rs takes Whole from the root: name its module"]);
    assert_eq!(violations_with("new.rs", ""), ["new has no place in the order"]);
}

#[test]
fn comments_unit_tests_and_paths_within_a_folder_are_allowed() {
    let code = "/// [`crate::high`]
        pub(crate) use super::high;
        mod tests { use crate::high::Whole; }";
    assert_eq!(violations_with("low/part.rs", code), [""; 0]);
}
