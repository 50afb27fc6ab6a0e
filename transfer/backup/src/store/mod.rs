//! Files in one level of folders. The folder `""` is the top.

mod directory;
mod s3;

use std::collections::BTreeMap;
use std::io::{self, Read};

/// Ends the name of a file that is still being written, where such a file shows at all.
pub const UNFINISHED: &str = ".tmp";

/// Sizes by name.
pub type Files = BTreeMap<String, u64>;

pub trait Store: Send + Sync {
    fn folders(&self) -> io::Result<Vec<String>>;

    fn files(&self, folder: &str) -> io::Result<Files>;

    /// Asks for the file itself, since a listing may leave out one that cannot be read.
    fn has(&self, folder: &str, file: &str) -> io::Result<bool>;

    fn make_folder(&self, folder: &str) -> io::Result<()>;

    fn remove_folder_if_empty(&self, folder: &str);

    fn create(&self, folder: &str, file: &str) -> io::Result<Box<dyn Upload + '_>>;

    fn open(&self, folder: &str, file: &str, size_bytes: u64) -> io::Result<Box<dyn Read + '_>>;

    fn delete(&self, folder: &str, file: &str) -> io::Result<()>;
}

/// An upload that is dropped before it is finished leaves no file.
pub trait Upload {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()>;

    /// Gives the file its name, atomically and durably.
    fn finish(self: Box<Self>) -> io::Result<()>;
}

pub fn is_url(location: &str) -> bool {
    location.contains("://")
}

pub fn open(location: &str) -> Result<Box<dyn Store>, String> {
    if is_url(location) {
        Ok(Box::new(s3::Bucket::open(location)?))
    } else if location.is_empty() {
        Err("give a directory, or s3://BUCKET/PREFIX".into())
    } else {
        Ok(Box::new(directory::Directory(location.into())))
    }
}
