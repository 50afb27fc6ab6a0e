//! No modules import each other in a circle, apart from a parent and its own children.
//!
//! A module imports whatever it or its descendants name, and a re-exported name counts where it is
//! defined. Test modules, and those borrowed from another crate, are left out.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use syn::visit::{self, Visit};
use syn::{Item, UseTree};

/// From the crate's root, such as `["store", "view", "Scope"]`.
type Name = Vec<String>;

#[derive(Default)]
struct Crate {
    /// Each module, with the paths in it as they are written.
    paths: BTreeMap<Name, Vec<Name>>,
    /// What each `use` makes a name stand for, as it is written.
    aliases: BTreeMap<Name, Name>,
}

impl Crate {
    fn read(root: &Path) -> Self {
        let mut this = Self::default();
        this.read_module(Vec::new(), root, root.parent().unwrap());
        this
    }

    /// `dir` holds the module's children.
    fn read_module(&mut self, module: Name, file: &Path, dir: &Path) {
        let mut paths = Paths::default();
        for item in syn::parse_file(&fs::read_to_string(file).unwrap()).unwrap().items {
            match &item {
                Item::Mod(child) if child.attrs.iter().any(is_cfg_or_path) => {}
                Item::Mod(child) if child.content.is_none() => {
                    let name = child.ident.to_string();
                    let dir = dir.join(&name);
                    let files = [dir.with_extension("rs"), dir.join("mod.rs")];
                    let file = files.iter().find(|file| file.exists()).unwrap();
                    self.read_module([&module[..], &[name]].concat(), file, &dir);
                }
                Item::Use(import) => {
                    for path in flatten(&import.tree) {
                        let alias = [&module[..], &path[path.len() - 1..]].concat();
                        self.aliases.insert(alias, path.clone());
                        paths.0.push(path);
                    }
                }
                _ => paths.visit_item(&item),
            }
        }
        self.paths.insert(module, paths.0);
    }

    /// The module that defines what `path` means in `module`, or `module` if no other one here does.
    fn definer(&self, module: &[String], path: &[String]) -> Name {
        let Some((first, rest)) = path.split_first() else { return module.into() };
        let name = [module, &path[..1]].concat();
        match first.as_str() {
            "crate" => self.definer(&[], rest),
            "super" => self.definer(&module[..module.len().saturating_sub(1)], rest),
            "self" => self.definer(module, rest),
            _ if self.paths.contains_key(&name) => self.definer(&name, rest),
            _ => match self.aliases.get(&name) {
                Some(target) if &target[0] != first => {
                    self.definer(module, &[target, rest].concat())
                }
                _ => module.into(),
            },
        }
    }

    /// For each module, the siblings that it imports.
    fn imports(&self) -> BTreeMap<Name, BTreeSet<Name>> {
        let mut imports = BTreeMap::<_, BTreeSet<_>>::new();
        for (module, paths) in &self.paths {
            for other in paths.iter().map(|path| self.definer(module, path)) {
                if let Some(fork) = module.iter().zip(&other).position(|(a, b)| a != b) {
                    imports
                        .entry(module[..=fork].into())
                        .or_default()
                        .insert(other[..=fork].into());
                }
            }
        }
        imports
    }

    fn modules_in_circles(&self) -> Vec<String> {
        let imports = self.imports();
        let reaches_itself = |start: &&Name| {
            let mut reached = BTreeSet::new();
            let mut open = vec![*start];
            while let Some(module) = open.pop() {
                open.extend(
                    imports.get(module).into_iter().flatten().filter(|&it| reached.insert(it)),
                );
            }
            reached.contains(start)
        };
        imports.keys().filter(reaches_itself).map(|module| module.join("::")).collect()
    }
}

fn is_cfg_or_path(attribute: &syn::Attribute) -> bool {
    attribute.path().is_ident("cfg") || attribute.path().is_ident("path")
}

#[derive(Default)]
struct Paths(Vec<Name>);

impl Visit<'_> for Paths {
    fn visit_path(&mut self, path: &syn::Path) {
        // A single word is local, or else a `use` has named it.
        if path.segments.len() > 1 {
            self.0.push(path.segments.iter().map(|it| it.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    fn visit_use_tree(&mut self, tree: &UseTree) {
        self.0.extend(flatten(tree));
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

fn flatten(tree: &UseTree) -> Vec<Name> {
    match tree {
        UseTree::Path(path) => {
            let prefix = |rest: Name| [vec![path.ident.to_string()], rest].concat();
            flatten(&path.tree).into_iter().map(prefix).collect()
        }
        UseTree::Name(syn::UseName { ident }) | UseTree::Rename(syn::UseRename { ident, .. }) => {
            vec![if ident == "self" { Vec::new() } else { vec![ident.to_string()] }]
        }
        UseTree::Glob(_) => vec![Vec::new()],
        UseTree::Group(group) => group.items.iter().flat_map(flatten).collect(),
    }
}

/// The `lib.rs` or `main.rs` of each crate in `dir` or up to `depth` levels below it.
fn crate_roots(dir: &Path, depth: usize) -> Vec<PathBuf> {
    let mut roots = vec![dir.join("src/lib.rs"), dir.join("src/main.rs")];
    roots.retain(|root| root.exists() && dir.join("Cargo.toml").exists());
    if depth > 0 && dir.is_dir() {
        for entry in fs::read_dir(dir).unwrap() {
            roots.extend(crate_roots(&entry.unwrap().path(), depth - 1));
        }
    }
    roots
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let roots = crate_roots(Path::new("."), 2);
    assert!(roots.iter().any(|root| root.ends_with("node/engine/src/lib.rs")), "{roots:?}");
    let circles = roots.into_iter().map(|root| (Crate::read(&root).modules_in_circles(), root));
    let circles: Vec<_> = circles.filter(|(modules, _)| !modules.is_empty()).collect();
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn a_circle_is_found_through_a_re_export_and_a_child() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("b")).unwrap();
    for (file, code) in [
        ("lib.rs", "mod a; mod b; mod c; pub use a::A; struct Root;"),
        ("a.rs", "use crate::{Root, b::{self, B}}; pub struct A;"),
        ("b/mod.rs", "mod child; pub struct B(child::Child);"),
        ("b/child.rs", "use super::B; pub struct Child(crate::A);"),
        ("c.rs", "use crate::a::A;"),
    ] {
        fs::write(dir.path().join(file), code).unwrap();
    }
    assert_eq!(Crate::read(&dir.path().join("lib.rs")).modules_in_circles(), ["a", "b"]);
}
