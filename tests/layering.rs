//! The layout of `src/`, read from the source: folders import one way, those above the line do no
//! I/O, and no sibling modules import one another in a circle. Test modules are exempt.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use syn::visit::{self, Visit};

/// Each may import only those before it.
const ORDER: [&str; 11] =
    ["support", "sip", "body", "media", "directory", "service", "client", "config", "runtime", "capture", "cli"];
const FIRST_WITH_IO: &str = "config";

/// Neighbouring parts of a path that lead to a clock, a socket, a file, a thread or the system's randomness.
const IO: [&str; 21] = [
    "Instant::now",
    "SystemTime::now",
    ".elapsed",
    "std::fs",
    "std::env",
    "std::process",
    "std::thread",
    "io::stdin",
    "io::stdout",
    "io::stderr",
    "println",
    "eprintln",
    "UdpSocket",
    "TcpStream",
    "TcpListener",
    "ToSocketAddrs",
    "tokio",
    "mio",
    "socket2",
    "rusqlite",
    "getrandom",
];

type ItemPath = Vec<String>;

#[derive(Default)]
struct Module {
    /// The names that its `use` items bring in, and the paths as they are written.
    imports: BTreeMap<String, ItemPath>,
    /// Every path in it, those of `use` items too.
    paths: Vec<ItemPath>,
    children: Vec<String>,
}

impl Module {
    fn import(&mut self, mut path: ItemPath, tree: &syn::UseTree) {
        let (last, name) = match tree {
            syn::UseTree::Path(step) => {
                path.push(step.ident.to_string());
                return self.import(path, &step.tree);
            }
            syn::UseTree::Group(group) => {
                for tree in &group.items {
                    self.import(path.clone(), tree);
                }
                return;
            }
            syn::UseTree::Glob(_) => return self.paths.push(path),
            syn::UseTree::Name(name) => (&name.ident, None),
            syn::UseTree::Rename(rename) => (&rename.ident, Some(rename.rename.to_string())),
        };
        if last != "self" {
            path.push(last.to_string());
        }
        self.imports.insert(name.unwrap_or(path.last().unwrap().clone()), path.clone());
        self.paths.push(path);
    }
}

impl Visit<'_> for Module {
    fn visit_item(&mut self, item: &syn::Item) {
        let is_conditional = |attributes: &[syn::Attribute]| {
            let conditions = attributes.iter().filter_map(|attribute| attribute.meta.require_list().ok());
            conditions.map(|list| list.tokens.to_string()).any(|condition| ["test", "fuzzing"].contains(&&*condition))
        };
        match item {
            syn::Item::Mod(module) if module.ident == "tests" || is_conditional(&module.attrs) => {}
            syn::Item::Mod(module) if module.content.is_none() => self.children.push(module.ident.to_string()),
            syn::Item::Use(import) => self.import(Vec::new(), &import.tree),
            _ => visit::visit_item(self, item),
        }
    }

    fn visit_visibility(&mut self, _: &syn::Visibility) {}

    fn visit_path(&mut self, path: &syn::Path) {
        self.paths.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        visit::visit_path(self, path);
    }

    fn visit_expr_method_call(&mut self, call: &syn::ExprMethodCall) {
        self.paths.push(vec![format!(".{}", call.method)]);
        visit::visit_expr_method_call(self, call);
    }

    fn visit_macro(&mut self, call: &syn::Macro) {
        let parser = syn::punctuated::Punctuated::<syn::Expr, syn::Token![,]>::parse_terminated;
        for argument in call.parse_body_with(parser).iter().flatten() {
            self.visit_expr(argument);
        }
        visit::visit_macro(self, call);
    }
}

struct Crate(BTreeMap<ItemPath, Module>);

impl Crate {
    fn ours() -> Self {
        Self::read(|path| {
            let base = Path::new(env!("CARGO_MANIFEST_DIR")).join("src").join(path.join("/"));
            let files = [base.with_extension("rs"), base.join("mod.rs"), base.join("lib.rs")];
            files
                .iter()
                .find_map(|file| std::fs::read_to_string(file).ok())
                .unwrap_or_else(|| panic!("no file for {path:?}"))
        })
    }

    fn read(source_of: impl Fn(&[String]) -> String) -> Self {
        let (mut modules, mut waiting) = (BTreeMap::new(), vec![ItemPath::new()]);
        while let Some(path) = waiting.pop() {
            let mut module = Module::default();
            module.visit_file(&syn::parse_file(&source_of(&path)).unwrap());
            waiting.extend(module.children.iter().map(|child| [&path[..], std::slice::from_ref(child)].concat()));
            modules.insert(path, module);
        }
        Self(modules)
    }

    /// The module that defines what a path names, through any re-exports, if that is in this crate.
    fn resolve(&self, from: &[String], path: &[String]) -> Option<ItemPath> {
        let mut at = from.to_vec();
        for (index, name) in path.iter().enumerate() {
            match name.as_str() {
                "crate" => at.clear(),
                "super" => drop(at.pop()),
                "self" => {}
                _ if self.0[&at].children.contains(name) => at.push(name.clone()),
                _ => match self.0[&at].imports.get(name).filter(|import| import[0] != *name) {
                    Some(import) => return self.resolve(&at, &[import, &path[index + 1..]].concat()),
                    None => return (index > 0).then_some(at),
                },
            }
        }
        Some(at)
    }

    /// For each two siblings of which the first imports the second, the first module in it that does.
    fn imports(&self) -> BTreeMap<(ItemPath, ItemPath), String> {
        let mut imports = BTreeMap::new();
        for (from, module) in &self.0 {
            for to in module.paths.iter().filter_map(|path| self.resolve(from, path)) {
                if let Some(depth) = from.iter().zip(&to).position(|(ours, theirs)| ours != theirs) {
                    let example = || format!("{} uses {}", from.join("::"), to.join("::"));
                    imports.entry((from[..=depth].to_vec(), to[..=depth].to_vec())).or_insert_with(example);
                }
            }
        }
        imports
    }

    fn against_the_order(&self) -> Vec<String> {
        let imports = self.imports().into_iter().filter(|((from, _), _)| from.len() == 1);
        imports.filter(|((from, to), _)| rank(&from[0]) < rank(&to[0])).map(|(_, example)| example).collect()
    }

    fn circles(&self) -> Vec<String> {
        let imports = self.imports();
        let leads_to = |start: &ItemPath, goal: &ItemPath| {
            let (mut seen, mut waiting) = (BTreeSet::new(), vec![start]);
            while let Some(at) = waiting.pop() {
                waiting.extend(imports.keys().filter(|(from, to)| from == at && seen.insert(to)).map(|(_, to)| to));
            }
            seen.contains(goal)
        };
        imports.iter().filter(|((from, to), _)| leads_to(to, from)).map(|(_, example)| example.clone()).collect()
    }

    fn misplaced_io(&self) -> BTreeSet<String> {
        let mut found = BTreeSet::new();
        for (at, module) in
            self.0.iter().filter(|(at, _)| at.first().is_some_and(|top| rank(top) < rank(FIRST_WITH_IO)))
        {
            for path in &module.paths {
                let start = module.imports.get(&path[0]).map_or(&path[..1], Vec::as_slice);
                let whole = format!("::{}::", [start, &path[1..]].concat().join("::"));
                let uses = IO.iter().filter(|io| whole.contains(&format!("::{io}::")));
                found.extend(uses.map(|io| format!("{} uses {io}", at.join("::"))));
            }
        }
        found
    }
}

fn rank(folder: &str) -> usize {
    ORDER.iter().position(|known| *known == folder).unwrap_or_else(|| panic!("src/{folder} has no place in the order"))
}

#[test]
fn each_folder_imports_only_those_before_it() {
    assert_eq!(Crate::ours().against_the_order(), [""; 0]);
}

#[test]
fn the_core_and_all_beneath_it_do_no_io() {
    assert_eq!(Crate::ours().misplaced_io(), BTreeSet::new());
}

#[test]
fn no_sibling_modules_import_one_another_in_a_circle() {
    let circles = Crate::ours().circles();
    assert!(circles.is_empty(), "{circles:#?}");
}

#[test]
fn each_kind_of_fault_is_found_however_it_is_written() {
    let faulty = Crate::read(|path| {
        String::from(match &*path.join("/") {
            "" => "mod sip; mod config; pub use config::Config;",
            "sip" => "mod a; mod b; use a::A; pub use b::B;",
            "sip/a" => "use std::time::Instant as Clock; pub struct A(super::B); fn f() { assert!(g(Clock::now())); }",
            "sip/b" => "use {super::A, std::{fs, net::UdpSocket}}; pub struct B(A, crate::Config);",
            _ => "pub struct Config; #[cfg(test)] mod tests { use crate::sip::B; }",
        })
    });
    assert_eq!(faulty.against_the_order(), ["sip::b uses config"]);
    assert_eq!(faulty.circles(), ["sip::a uses sip::b", "sip::b uses sip::a"]);
    assert_eq!(
        Vec::from_iter(faulty.misplaced_io()),
        ["sip::a uses Instant::now", "sip::b uses UdpSocket", "sip::b uses std::fs"]
    );
}
