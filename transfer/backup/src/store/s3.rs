//! Backups in an S3-compatible bucket.
//!
//! Invariant: keys come from this process's environment, and go into no message and no file. The
//! machine's own role is asked for them only if [`USE_ROLE`] says so.

use std::io::{self, Read};
use std::time::Duration;

use bytes::Bytes;
use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey as Key};
use object_store::path::Path;
use object_store::{
    ClientOptions, ListResult, MultipartUpload, ObjectStore, ObjectStoreExt, RetryConfig,
};
use tokio::runtime::Runtime;
use url::Url;

use super::{Files, Store, Upload};

const USE_ROLE: &str = "ROOST_S3_INSTANCE_CREDENTIALS";

/// What one request carries. An object has at most 10,000 pieces, so a huge one gets larger ones.
const PIECE_BYTES: usize = 8 << 20;
const SMALL_PIECES: usize = 4000;
const LARGE_PIECE_BYTES: usize = 128 << 20;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(120);

pub struct Bucket {
    s3: AmazonS3,
    prefix: Path,
    runtime: Runtime,
}

impl Bucket {
    pub fn open(url: &str) -> Result<Self, String> {
        let (bucket, prefix) = parse(url)?;
        let builder = configure(|name| std::env::var(name).ok())?.with_bucket_name(bucket);
        let unusable = |error: &dyn std::error::Error| format!("cannot set up S3: {error}");
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| unusable(&error))?;
        Ok(Self { s3: builder.build().map_err(|error| unusable(&error))?, prefix, runtime })
    }

    fn path(&self, folder: &str, file: &str) -> Path {
        let steps = [folder, file].into_iter().filter(|step| !step.is_empty());
        self.prefix.parts().chain(steps.map(Into::into)).collect()
    }

    fn list(&self, folder: &str) -> io::Result<ListResult> {
        self.wait(self.s3.list_with_delimiter(Some(&self.path(folder, ""))))
    }

    fn wait<T>(&self, request: impl Future<Output = object_store::Result<T>>) -> io::Result<T> {
        self.runtime.block_on(request).map_err(|error| io::Error::other(explain(&error)))
    }
}

/// The URL is not repeated, since a wrong one may hold a secret.
fn parse(url: &str) -> Result<(String, Path), String> {
    let is_plain = |url: &Url| {
        url.scheme() == "s3"
            && Some(url.authority()) == url.host_str()
            && url.query().or(url.fragment()).is_none()
    };
    let parsed = Url::parse(url).ok().filter(is_plain).and_then(|url| {
        let bucket = url.host_str().filter(|bucket| !bucket.is_empty())?;
        Some((bucket.into(), Path::from_url_path(url.path()).ok()?))
    });
    parsed.ok_or_else(|| {
        "a URL must be just s3://BUCKET/PREFIX; keys go in AWS_ACCESS_KEY_ID and \
         AWS_SECRET_ACCESS_KEY, and the server in AWS_ENDPOINT_URL"
            .into()
    })
}

fn configure(variable: impl Fn(&str) -> Option<String>) -> Result<AmazonS3Builder, String> {
    let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
    let mut builder = match variable("AWS_ACCESS_KEY_ID").zip(variable("AWS_SECRET_ACCESS_KEY")) {
        Some((id, secret)) => {
            AmazonS3Builder::new().with_access_key_id(id).with_secret_access_key(secret)
        }
        None if variable(USE_ROLE).is_some_and(|it| it == "true") => AmazonS3Builder::from_env(),
        None => {
            return Err(format!(
                "there are no keys for S3: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
                 {USE_ROLE}=true to use this machine's role"
            ));
        }
    };
    let endpoint = variable("AWS_ENDPOINT_URL_S3").or(variable("AWS_ENDPOINT_URL"));
    let endpoint = endpoint.or(variable("AWS_ENDPOINT"));
    let is_valid = |url: Url| matches!(url.scheme(), "http" | "https") && url.password().is_none();
    if endpoint.as_ref().is_some_and(|endpoint| !Url::parse(endpoint).is_ok_and(is_valid)) {
        return Err("AWS_ENDPOINT_URL must be https://HOST:PORT or http://HOST:PORT".into());
    }
    let is_plain_http = endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
    let settings = [
        (Key::Token, variable("AWS_SESSION_TOKEN")),
        (Key::Region, variable("AWS_REGION").or(variable("AWS_DEFAULT_REGION"))),
        (Key::Endpoint, endpoint),
    ];
    for (key, value) in settings {
        if let Some(value) = value {
            builder = builder.with_config(key, value);
        }
    }
    let options = ClientOptions::new().with_timeout(REQUEST_TIMEOUT).with_allow_http(is_plain_http);
    let retry = RetryConfig { retry_timeout: REQUEST_TIMEOUT * 2, ..RetryConfig::default() };
    Ok(builder.with_client_options(options).with_retry(retry))
}

/// A server's refusal may repeat the request's key id and token, so only its gist is kept.
fn explain(error: &object_store::Error) -> String {
    let text = error.to_string();
    let field = |name: &str| {
        let (_, rest) = text.split_once(&format!("<{name}>"))?;
        rest.split('<').next()
    };
    match (field("Code"), field("Message")) {
        (Some(code), message) => format!("S3 answered {code}: {}", message.unwrap_or_default()),
        _ => text,
    }
}

impl Store for Bucket {
    fn folders(&self) -> io::Result<Vec<String>> {
        let folders = self.list("")?.common_prefixes;
        Ok(folders.iter().filter_map(|path| path.filename().map(Into::into)).collect())
    }

    fn files(&self, folder: &str) -> io::Result<Files> {
        let objects = self.list(folder)?.objects.into_iter();
        Ok(objects.filter_map(|it| Some((it.location.filename()?.into(), it.size))).collect())
    }

    fn has(&self, folder: &str, file: &str) -> io::Result<bool> {
        self.wait(async {
            match self.s3.head(&self.path(folder, file)).await {
                Err(object_store::Error::NotFound { .. }) => Ok(false),
                outcome => outcome.map(|_| true),
            }
        })
    }

    /// A folder exists just while it has objects.
    fn make_folder(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn remove_folder_if_empty(&self, _: &str) {}

    fn create(&self, folder: &str, file: &str) -> io::Result<Box<dyn Upload + '_>> {
        let path = self.path(folder, file);
        Ok(Box::new(NewObject { bucket: self, path, unsent: Vec::new(), upload: None, pieces: 0 }))
    }

    fn open(&self, folder: &str, file: &str, size_bytes: u64) -> io::Result<Box<dyn Read + '_>> {
        let path = self.path(folder, file);
        Ok(Box::new(Download { bucket: self, path, unfetched: 0..size_bytes, piece: Bytes::new() }))
    }

    fn delete(&self, folder: &str, file: &str) -> io::Result<()> {
        self.wait(self.s3.delete(&self.path(folder, file)))
    }
}

struct NewObject<'a> {
    bucket: &'a Bucket,
    path: Path,
    unsent: Vec<u8>,
    /// Once it has more than one piece, and until it is complete.
    upload: Option<Box<dyn MultipartUpload>>,
    pieces: usize,
}

impl NewObject<'_> {
    fn send_piece(&mut self) -> io::Result<()> {
        let bucket = self.bucket;
        let upload = match &mut self.upload {
            Some(upload) => upload,
            none => none.insert(bucket.wait(bucket.s3.put_multipart(&self.path))?),
        };
        self.pieces += 1;
        bucket.wait(upload.put_part(std::mem::take(&mut self.unsent).into()))
    }
}

impl Upload for NewObject<'_> {
    /// Some servers want all pieces but the last to be of just one size.
    fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let size = if self.pieces < SMALL_PIECES { PIECE_BYTES } else { LARGE_PIECE_BYTES };
            if self.unsent.len() == size {
                self.send_piece()?;
                continue;
            }
            let (now, later) = bytes.split_at(bytes.len().min(size - self.unsent.len()));
            self.unsent.extend_from_slice(now);
            bytes = later;
        }
        Ok(())
    }

    fn finish(mut self: Box<Self>) -> io::Result<()> {
        let bucket = self.bucket;
        if self.upload.is_none() {
            let contents = std::mem::take(&mut self.unsent).into();
            return bucket.wait(bucket.s3.put(&self.path, contents)).map(drop);
        }
        self.send_piece()?;
        bucket.wait(self.upload.as_mut().expect("it has pieces").complete())?;
        self.upload = None;
        Ok(())
    }
}

impl Drop for NewObject<'_> {
    fn drop(&mut self) {
        if let Some(upload) = &mut self.upload {
            let _ = self.bucket.wait(upload.abort());
        }
    }
}

/// A request for each piece, so that a slow reader runs into no timeout.
struct Download<'a> {
    bucket: &'a Bucket,
    path: Path,
    unfetched: std::ops::Range<u64>,
    piece: Bytes,
}

impl Read for Download<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.is_empty() && !self.unfetched.is_empty() {
            let start = self.unfetched.start;
            let range = start..self.unfetched.end.min(start + PIECE_BYTES as u64);
            self.piece = self.bucket.wait(self.bucket.s3.get_range(&self.path, range))?;
            self.unfetched.start += self.piece.len() as u64;
        }
        let taken = self.piece.split_to(buffer.len().min(self.piece.len()));
        buffer[..taken.len()].copy_from_slice(&taken);
        Ok(taken.len())
    }
}

/// None of these makes a client.
#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn without_both_keys_nothing_is_asked_for_them() {
        for given in ["", "AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", USE_ROLE] {
            let refusal = configure(|name| (name == given).then(|| "false".into())).err();
            assert!(refusal.is_some_and(|it| it.contains("no keys for S3")), "{given}");
        }
    }

    #[test]
    fn a_url_is_a_bucket_and_a_prefix_and_a_secret_in_it_is_not_repeated() {
        assert_eq!(parse("s3://bucket/a/b/"), Ok(("bucket".into(), "a/b".into())));
        assert_eq!(parse("s3://bucket"), Ok(("bucket".into(), Path::default())));
        for url in ["s3://id:hunter2@bucket/a", "s3://bucket?key=hunter2", "gs://bucket", "s3://"] {
            assert!(!parse(url).unwrap_err().contains("hunter2"), "{url}");
        }
    }
}
