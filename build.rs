fn main() {
    println!("cargo:rerun-if-env-changed=ROCKSDB_LIB_DIR");
    // A prebuilt RocksDB is a shared library, which the binary must find when it runs.
    if let Ok(dir) = std::env::var("ROCKSDB_LIB_DIR") {
        println!("cargo:rustc-link-arg=-Wl,-rpath,{dir}");
    }
}
