//! The code on the pool's page.

use std::fs;

use readahead_tests::workspace;

/// The lines with their indentation and line ends removed, and each followed by a newline.
fn lines_of(code: &str) -> String {
    code.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

/// A block is an excerpt of the example that the page last linked to. `// ...` marks a gap.
#[test]
fn every_snippet_is_an_excerpt_of_an_example() {
    let page = lines_of(&fs::read_to_string(workspace().join("docs/pool.md")).unwrap());
    let blocks: Vec<_> = page.match_indices("```rust\n").collect();
    assert!(blocks.len() >= 5, "{}", blocks.len());
    for (at, fence) in blocks {
        let (_, link) = page[..at].rsplit_once("](../examples/").unwrap();
        let file = workspace()
            .join("examples")
            .join(link.split(')').next().unwrap());
        let source = lines_of(&fs::read_to_string(&file).unwrap());
        let (snippet, _) = page[at + fence.len()..].split_once("```").unwrap();
        let mut rest = source.as_str();
        for part in snippet.split("// ...\n") {
            let found = rest.split_once(part);
            rest = found
                .unwrap_or_else(|| panic!("not in {}:\n{part}", file.display()))
                .1;
        }
    }
}
