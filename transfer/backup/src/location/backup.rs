//! Reading a complete backup.

use std::io::{self, Read};

use lz4_flex::frame::FrameDecoder;
use sha2::{Digest, Sha256};

use crate::manifest::hex;
use crate::{Error, Location, Manifest, Part, Result};

pub struct Backup<'a> {
    pub(crate) location: &'a Location,
    /// Empty if the location is the backup itself.
    pub(crate) folder: String,
    pub manifest: Manifest,
}

impl Backup<'_> {
    /// What `--from` takes to mean just this backup.
    pub fn place(&self) -> String {
        self.location.place(&self.folder, "")
    }

    /// Whether the location is just this backup, and not a place that it was chosen from.
    pub fn was_named(&self) -> bool {
        self.folder.is_empty()
    }

    pub fn place_of(&self, part: &Part) -> String {
        self.location.place(&self.folder, &part.file())
    }

    /// Whether every part is there, without reading any.
    pub fn check_sizes(&self) -> Result<()> {
        let files = self.location.files(&self.folder)?;
        for part in &self.manifest.parts {
            let flaw = match self.location.size_of(&self.folder, &part.file(), &files)? {
                Some(bytes) if bytes == part.file_bytes => continue,
                Some(bytes) => format!("it has {bytes} bytes instead of {}", part.file_bytes),
                None if files.is_empty() => {
                    let error = io::Error::other("its folder is gone, or out of reach");
                    return Err(Error::Io(self.place_of(part), error));
                }
                None => "it is missing".into(),
            };
            return Err(Error::Damaged(self.place_of(part), flaw));
        }
        Ok(())
    }

    /// Reads back a new backup. It is deleted if it is damaged, so that it cannot displace a good one.
    /// It stays if it only cannot be read, since it may be intact.
    pub fn verify_or_delete(self) -> Result<Manifest> {
        let verified = self.verify();
        if matches!(verified, Err(Error::Damaged(..))) {
            let _ = self.location.delete(&self.folder);
        }
        verified.map(|()| self.manifest)
    }

    /// Reads every part, and compares it with the manifest.
    pub fn verify(&self) -> Result<()> {
        self.check_sizes()?;
        self.manifest.parts.iter().try_for_each(|part| {
            match io::copy(&mut self.open_compressed(part)?, &mut io::sink()) {
                Ok(_) => Ok(()),
                Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                    Err(Error::Damaged(self.place_of(part), error.to_string()))
                }
                Err(error) => Err(Error::Io(self.place_of(part), error)),
            }
        })
    }

    /// An RDB file. If the part is damaged, a read fails before its end is reached.
    pub fn open<'a>(&'a self, part: &'a Part) -> Result<impl Read + 'a> {
        self.open_compressed(part).map(FrameDecoder::new)
    }

    fn open_compressed<'a>(&'a self, part: &'a Part) -> Result<VerifyingReader<'a>> {
        let file = self.location.store.open(&self.folder, &part.file(), part.file_bytes);
        let file = file.map_err(|error| Error::Io(self.place_of(part), error))?;
        let file = file.take(part.file_bytes);
        Ok(VerifyingReader { file, digest: Sha256::new(), sha256: &part.sha256 })
    }
}

/// Withholds the last bytes of a file whose checksum is wrong.
struct VerifyingReader<'a> {
    file: io::Take<Box<dyn Read + 'a>>,
    digest: Sha256,
    sha256: &'a str,
}

impl Read for VerifyingReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read(buffer)?;
        self.digest.update(&buffer[..count]);
        if count == 0 && !buffer.is_empty() && self.file.limit() > 0 {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it ends before its size"));
        }
        if self.file.limit() == 0 && hex(self.digest.clone()) != self.sha256 {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "its checksum is wrong"));
        }
        Ok(count)
    }
}
