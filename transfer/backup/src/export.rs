//! Writing a tenant as one RDB file. The file gets its name only once it is whole and durable.

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::path::Path;
use std::sync::atomic::AtomicU64;

use roost_rdb::file::FileWriter;
use roost_redis::slot::SLOT_COUNT;
use serde::Serialize;

use crate::fetch::{Fetcher, retry};
use crate::{Error, Result, Source};

#[derive(Debug, Serialize)]
pub struct Exported {
    pub keys: u64,
    pub bytes: u64,
}

pub fn export(
    source: &dyn Source,
    tenant_id: u64,
    path: &Path,
    progress_bytes: &AtomicU64,
) -> Result<Exported> {
    let failed = |error| Error::Io(path.display().to_string(), error);
    // Renaming would replace a device or a link instead of writing to it.
    if path.symlink_metadata().is_ok_and(|existing| !existing.is_file()) {
        return Err(failed(io::Error::other("it is not a regular file")));
    }
    let path = std::path::absolute(path).map_err(failed)?;
    let dir = path.parent().unwrap_or(&path);
    let temporary =
        tempfile::Builder::new().prefix("roost-export-").suffix(".tmp").tempfile_in(dir);
    let temporary = temporary.map_err(failed)?;

    let mut file = temporary.as_file();
    let fetcher = Fetcher::new(source, tenant_id, progress_bytes);
    let mut writer = FileWriter::begin(&mut file).map_err(failed)?;
    let mut slots = 0..u32::from(SLOT_COUNT);
    let mut keys = 0;
    while !slots.is_empty() {
        let before = writer.clone();
        let offset = file.stream_position().map_err(failed)?;
        let dump = retry(&slots, || {
            writer = before.clone();
            file.set_len(offset)
                .and_then(|()| file.seek(SeekFrom::Start(offset)))
                .map_err(failed)?;
            fetcher.fetch(&slots, |data| writer.write(&mut file, data).map_err(failed))
        })?;
        slots.start = dump.end_slot;
        keys += dump.keys;
    }
    writer.end(&mut file).and_then(|()| file.sync_all()).map_err(failed)?;
    let bytes = file.stream_position().map_err(failed)?;
    temporary.persist(&path).map_err(|error| failed(error.error))?;
    File::open(dir).and_then(|dir| dir.sync_all()).map_err(failed)?;
    Ok(Exported { keys, bytes })
}
