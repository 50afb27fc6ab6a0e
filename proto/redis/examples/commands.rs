//! Prints `docs/commands.md`.

fn main() {
    print!("{}", roost_redis::reference::markdown());
}
