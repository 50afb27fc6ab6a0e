//! Prints `docs/commands.md` from the command table.

use roost_redis::table::{self, Access, Spec, Spread};

const REGENERATE: &str = "cargo run -p roost-redis --example commands > docs/commands.md";

const SHARDED_SCRIPTS: &str = "\
A script or function reaches only the slot of its declared keys, however many partitions there are. \
One that declares no key can use none.

| In a script | In a sharded tenant |
|---|---|
| `SCAN` | `MATCH` must spell out the script's hash tag, as `{cart7}:*` and `*:{cart7}` do. The scan covers that tag's slot, and ends with cursor 0. |
| `KEYS` | The pattern must spell out the script's hash tag before any wildcard, as `{cart7}:*` does. |
| `DBSIZE`, `FLUSHALL`, `FLUSHDB`, `RANDOMKEY` | Refused. |
";

fn main() {
    print!("{}", markdown());
}

fn markdown() -> String {
    let introduction = format!(
        "<!-- Generated from the command table. Do not edit; run `{REGENERATE}` -->\n\n\
         # Commands\n\n\
         Roost speaks RESP2 and RESP3, and answers the commands on this page as Redis 7.2 does, \
         apart from its [limits](limits.md) and the differences given here. Any other command is \
         unknown to it.\n"
    );
    let families = table::FAMILIES.iter().map(|(title, specs)| family(title, specs));
    Vec::from_iter([introduction, sharding()].into_iter().chain(families)).join("\n")
}

fn sharding() -> String {
    let spreading = |spec: &Spec| match spec.spread {
        Spread::OneSlot => None,
        Spread::ByKey(_) => Some("Each partition gets its own keys. Atomic per partition."),
        Spread::Everywhere(_) => Some("Runs on every partition. Atomic per partition."),
        Spread::ByCursor => Some("The cursor goes through the partitions in turn."),
        Spread::Refused(_) => Some("Refused."),
    };
    format!(
        "## Sharded tenants\n\n\
         A `single` tenant may use any keys together. In a `sharded` tenant, the keys of a command \
         must share a hash slot, as in Redis Cluster, or it fails with `CROSSSLOT`. A hash tag puts \
         keys in one slot: `{{cart7}}:items` and `{{cart7}}:total`. These commands are exceptions:\
         \n\n{}\n{SHARDED_SCRIPTS}",
        two_columns(["Commands", "In a sharded tenant"], grouped(table::public(), spreading))
    )
}

fn family(title: &str, specs: &'static [Spec]) -> String {
    let runnable = specs.iter().filter(|spec| spec.access != Access::Container);
    let mut section = format!("## {title}\n\n{}\n", names(runnable));
    let differences =
        grouped(specs.iter(), |spec| Some(spec.difference).filter(|it| !it.is_empty()));
    if !differences.is_empty() {
        section += "\n";
        section += &two_columns(["Commands", "Difference from Redis"], differences);
    }
    section
}

/// A row for each distinct remark, with the commands that it is about.
fn grouped(
    specs: impl Iterator<Item = &'static Spec>,
    remark: impl Fn(&Spec) -> Option<&'static str>,
) -> Vec<[String; 2]> {
    let mut groups: Vec<(&str, Vec<&Spec>)> = Vec::new();
    for (remark, spec) in specs.filter_map(|spec| Some((remark(spec)?, spec))) {
        match groups.iter_mut().find(|group| group.0 == remark) {
            Some(group) => group.1.push(spec),
            None => groups.push((remark, vec![spec])),
        }
    }
    groups.into_iter().map(|(remark, specs)| [names(specs), remark.into()]).collect()
}

fn names<'a>(specs: impl IntoIterator<Item = &'a Spec>) -> String {
    let names = specs.into_iter().map(|spec| spec.name.replace('|', " ").to_uppercase());
    let mut names: Vec<_> = names.collect();
    names.sort();
    format!("`{}`", names.join("`, `"))
}

fn two_columns(headings: [&str; 2], rows: impl IntoIterator<Item = [String; 2]>) -> String {
    let line = |cells: [String; 2]| cells.map(|cell| cell.replace('|', "\\|")).join(" | ");
    let rows: String = rows.into_iter().map(|cells| format!("| {} |\n", line(cells))).collect();
    format!("| {} |\n|---|---|\n{rows}", headings.join(" | "))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_page_in_the_docs_is_up_to_date() {
        let page =
            std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/commands.md"));
        assert!(
            page.is_ok_and(|page| page == markdown()),
            "docs/commands.md is out of date and must be regenerated: run `{REGENERATE}`"
        );
    }
}
