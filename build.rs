use std::path::Path;

/// `rocksdb::crc32c::Extend`, which `src/native.rs` replaces.
const CHECKSUM: &str = "_ZN7rocksdb6crc32c6ExtendEjPKcm";

fn main() {
    println!("cargo:rerun-if-env-changed=ROCKSDB_LIB_DIR");
    println!("cargo:rustc-check-cfg=cfg(shared_rocksdb)");
    // A prebuilt RocksDB is a shared library, which the binary must find when it runs.
    if let Ok(dir) = std::env::var("ROCKSDB_LIB_DIR") {
        println!("cargo:rustc-link-arg=-Wl,-rpath,{dir}");
        if Path::new(&dir).join("librocksdb.so").exists() {
            println!("cargo:rustc-cfg=shared_rocksdb");
            println!("cargo:rustc-link-arg=-Wl,--export-dynamic-symbol={CHECKSUM}");
        }
    }
}
