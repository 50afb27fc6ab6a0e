//! Taking a backup.
//!
//! Invariant: the manifest is written last, once every part is durable. So a backup that has one is
//! complete.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::atomic::AtomicU64;

use lz4_flex::frame::{BlockSize, FrameEncoder, FrameInfo};
use parking_lot::Mutex;
use roost_api::TenantDefinition;
use roost_rdb::file::FileWriter;
use sha2::{Digest, Sha256};

use crate::fetch::{Fetcher, retry};
use crate::manifest::{MANIFEST, hex, part_file};
use crate::store::Upload;
use crate::{Backup, Error, Location, Manifest, Name, Part, Result, Source};

/// Partitions that are dumped at once.
const PARALLEL_DUMPS: usize = 3;

impl Location {
    /// Makes sure that backups can be put here, as far as that shows without writing one.
    pub fn prepare(&self) -> Result<()> {
        self.store.make_folder("").map_err(self.failed("", ""))?;
        if self.is_one_backup()? {
            return Err(Error::Refused(format!(
                "{self} is a backup; give the place that holds it"
            )));
        }
        Ok(())
    }

    /// If the backup fails, it deletes what it wrote, if it can.
    pub fn take(
        &self,
        source: &dyn Source,
        tenant: TenantDefinition,
        schedule: Option<u64>,
        progress_bytes: &AtomicU64,
    ) -> Result<Backup<'_>> {
        self.prepare()?;
        let name = Name::new(&tenant.name, schedule);
        let folder = name.to_string();
        let fetcher = Fetcher::new(source, tenant.id, progress_bytes);
        let write = || -> Result<Backup> {
            self.store.make_folder(&folder).map_err(self.failed(&folder, ""))?;
            let parts = self.take_parts(&fetcher, &folder, &tenant.partitions)?;
            let roost = env!("CARGO_PKG_VERSION").into();
            let started_ms = name.started_ms();
            let manifest = Manifest { name: folder.clone(), roost, started_ms, tenant, parts };
            let backup = Backup { location: self, folder: folder.clone(), manifest };
            backup.check_sizes()?;
            self.put(&folder, MANIFEST, backup.manifest.encode()?.as_bytes())?;
            Ok(backup)
        };
        write().inspect_err(|_| drop(self.delete(&folder)))
    }

    fn take_parts(
        &self,
        fetcher: &Fetcher,
        folder: &str,
        partitions: &[Range<u32>],
    ) -> Result<Vec<Part>> {
        let waiting = Mutex::new(partitions.iter().cloned());
        let parts = Mutex::new(Vec::new());
        let next = || waiting.lock().next();
        let take_waiting = || -> Result<()> {
            while let Some(mut slots) = next() {
                while !slots.is_empty() {
                    let part = retry(&slots, || self.take_part(fetcher, folder, &slots))?;
                    slots.start = part.dump.end_slot;
                    parts.lock().push(part);
                }
            }
            Ok(())
        };
        let first_error = Mutex::new(None);
        std::thread::scope(|scope| {
            for _ in 0..PARALLEL_DUMPS.min(partitions.len()) {
                scope.spawn(|| {
                    if let Err(error) = take_waiting() {
                        first_error.lock().get_or_insert(error);
                        fetcher.stop();
                    }
                });
            }
        });
        let mut parts = parts.into_inner();
        parts.sort_by_key(|part| part.dump.start_slot);
        first_error.into_inner().map_or(Ok(parts), Err)
    }

    fn take_part(&self, fetcher: &Fetcher, folder: &str, slots: &Range<u32>) -> Result<Part> {
        let file = part_file(slots.start);
        let failed = self.failed(folder, &file);
        let upload = self.store.create(folder, &file).map_err(&failed)?;
        let mut out = FrameEncoder::with_frame_info(
            FrameInfo::new().block_size(BlockSize::Max256KB),
            HashingWriter { upload, digest: Sha256::new(), bytes: 0 },
        );
        let mut writer = FileWriter::begin(&mut out).map_err(&failed)?;
        let dump = fetcher.fetch(slots, |data| writer.write(&mut out, data).map_err(&failed))?;
        writer.end(&mut out).map_err(&failed)?;
        let HashingWriter { upload, digest, bytes } =
            out.finish().map_err(|it| failed(it.into()))?;
        upload.finish().map_err(&failed)?;
        Ok(Part { dump, file_bytes: bytes, sha256: hex(digest) })
    }

    fn put(&self, folder: &str, file: &str, contents: &[u8]) -> Result<()> {
        let failed = self.failed(folder, file);
        let mut upload = self.store.create(folder, file).map_err(&failed)?;
        upload.append(contents).and_then(|()| upload.finish()).map_err(failed)
    }
}

struct HashingWriter<'a> {
    upload: Box<dyn Upload + 'a>,
    digest: Sha256,
    bytes: u64,
}

impl Write for HashingWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.digest.update(bytes);
        self.bytes += bytes.len() as u64;
        self.upload.append(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
