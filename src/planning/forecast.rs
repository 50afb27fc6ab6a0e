#[derive(clap::Args)]
pub struct Flags {}

pub fn run(_: &Flags) -> anyhow::Result<()> {
    anyhow::bail!("this version does not have that command")
}
