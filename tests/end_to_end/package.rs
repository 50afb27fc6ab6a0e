//! The archive that `make package` builds.

use std::path::Path;
use std::process::Command;

#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_archive_needs_nothing_from_outside_but_glibc() {
    let dir = tempfile::tempdir().unwrap();
    let script = Path::new(env!("CARGO_MANIFEST_DIR")).join("scripts/package");
    let archive = output_of(Command::new(script).arg(env!("CARGO_BIN_EXE_roost")).arg(dir.path()));
    let unpack = ["--strip-components=1", "-xzf", archive.trim()];
    output_of(Command::new("tar").args(unpack).current_dir(&dir));

    let binary = dir.path().join("bin/roost");
    let version = output_of(Command::new(&binary).arg("--version").env_clear());
    assert_eq!(version, format!("roost {}\n", env!("CARGO_PKG_VERSION")));
    let glibc = ["libc.so", "libdl.so", "libm.so", "libpthread.so", "librt.so", "libutil.so"];
    let libraries = output_of(Command::new("ldd").arg(&binary).env_remove("LD_LIBRARY_PATH"));
    for (name, place) in libraries.lines().filter_map(|line| line.trim().split_once(" => ")) {
        let is_carried = Path::new(place).starts_with(dir.path().canonicalize().unwrap());
        assert!(is_carried || glibc.iter().any(|it| name.starts_with(it)), "{name}: {place}");
    }
    assert!(dir.path().join("share/roost/deploy/systemd/roost@.service").is_file());
}
