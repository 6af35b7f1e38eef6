//! The order of the directories in docs/architecture.md is the order of their imports.

use std::fs;
use std::path::Path;

fn sources(directory: &Path) -> Vec<(String, String)> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths
        .flat_map(|path| match path.extension() {
            None => sources(&path),
            Some(kind) if kind == "rs" => {
                vec![(path.display().to_string(), fs::read_to_string(&path).unwrap())]
            }
            Some(_) => Vec::new(),
        })
        .collect()
}

#[test]
fn each_directory_uses_only_those_below_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    let layers: Vec<&str> =
        page.lines().filter_map(|line| line.strip_prefix("| `src/")?.split('/').next()).collect();
    assert_eq!(
        layers.len(),
        fs::read_dir(root.join("src"))
            .unwrap()
            .filter(|entry| entry.as_ref().unwrap().path().is_dir())
            .count()
    );
    for (depth, layer) in layers.iter().enumerate() {
        for (path, text) in sources(&root.join("src").join(layer)) {
            for above in &layers[..depth] {
                assert!(
                    ![":", ";"].iter().any(|end| text.contains(&format!("crate::{above}{end}"))),
                    "{path} uses {above}"
                );
            }
        }
    }
}
