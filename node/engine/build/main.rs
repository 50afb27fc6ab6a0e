//! Compiles Lua 5.1.5 from the `lua-src` crate, with the changes in `patches.rs`, for mlua to use.

mod patches;

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

type Result<T> = std::result::Result<T, Box<dyn Error>>;

fn main() -> Result<()> {
    println!("cargo:rerun-if-changed=build");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let patched = out.join("patched");
    fs::create_dir_all(&patched)?;

    let mut c_files = Vec::new();
    for entry in fs::read_dir(stock_sources(&out.join("stock"))?)? {
        let entry = entry?;
        let copy = patched.join(entry.file_name());
        fs::write(&copy, fs::read(entry.path())?)?;
        if copy.extension().is_some_and(|extension| extension == "c") {
            c_files.push(copy);
        }
    }
    c_files.sort();

    for patch in patches::ALL {
        let path = patched.join(patch.file);
        let source = fs::read_to_string(&path)?;
        if source.matches(patch.old).count() != 1 {
            return Err(format!("{} must have this exactly once: {}", patch.file, patch.old).into());
        }
        fs::write(path, source.replace(patch.old, patch.new))?;
    }

    cc::Build::new()
        .files(c_files)
        .define("LUA_USE_POSIX", None)
        // Scripts choose many of Lua's integers, so an overflow must not be undefined behaviour.
        .flag("-fwrapv")
        .opt_level(2)
        .warnings(false)
        // mlua comes after this crate on the linker's command line.
        .link_lib_modifier("+whole-archive")
        .try_compile("lua")?;
    Ok(())
}

/// `lua-src` builds its sources but does not say where they are. So this builds them in `scratch`,
/// and reads the place from the list of inputs that the compiler writes.
fn stock_sources(scratch: &Path) -> Result<PathBuf> {
    let flags = env::var("CFLAGS").unwrap_or_default();
    // SAFETY: this program has no other thread.
    #[allow(unsafe_code)]
    unsafe {
        env::set_var("CFLAGS", format!("{flags} -MMD"));
    }
    if scratch.exists() {
        fs::remove_dir_all(scratch)?;
    }
    let mut stock = lua_src::Build::new();
    let built = stock.out_dir(scratch).opt_level("0").try_build(lua_src::Lua51)?;
    for entry in fs::read_dir(built.lib_dir())? {
        let path = entry?.path();
        if path.to_string_lossy().ends_with("lapi.d") {
            // A rule for make: `lapi.o: DIR/lapi.c ...`, with escaped spaces and line ends.
            let rule = fs::read_to_string(path)?.replace("\\\n", "").replace("\\ ", " ");
            let (_, inputs) = rule.split_once(".o:").ok_or("lapi.d names no object")?;
            let (directory, _) = inputs.split_once("lapi.c").ok_or("lapi.d names no source")?;
            return Ok(directory.trim_start().into());
        }
    }
    Err("the C compiler ignored -MMD".into())
}
