//! Reads certificates and keys from PEM files. Everything here blocks.

use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use x509_parser::extensions::GeneralName;

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error("cannot read {0}: {1}")]
    Unreadable(PathBuf, std::io::Error),
    #[error("{0} holds no certificate in PEM form")]
    NoCertificate(PathBuf),
    #[error("{0} holds no unencrypted RSA, ECDSA or Ed25519 private key in PEM form")]
    NoKey(PathBuf),
    #[error("{key} is not the key of {certificate}")]
    WrongKey { key: PathBuf, certificate: PathBuf },
    #[error("{0} expired on {1}; renew it with `roost cert`, or where it was issued")]
    Expired(PathBuf, String),
    #[error("{0} is not valid before {1}; check this machine's clock")]
    NotYetValid(PathBuf, String),
    #[error("{0} cannot be used: {1}")]
    Unusable(PathBuf, String),
}

fn read(path: &Path) -> Result<Vec<u8>, TlsError> {
    std::fs::read(path).map_err(|error| TlsError::Unreadable(path.into(), error))
}

/// At least one.
pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let parsed: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&read(path)?).collect();
    parsed.ok().filter(|all| !all.is_empty()).ok_or_else(|| TlsError::NoCertificate(path.into()))
}

/// A certificate that is valid now, with its chain and its key.
pub struct Identity {
    pub(super) certified: Arc<CertifiedKey>,
    pub expires: SystemTime,
}

impl Identity {
    pub fn read(certificate: &Path, key: &Path) -> Result<Self, TlsError> {
        let chain = read_certificates(certificate)?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&chain[0])
            .map_err(|_| TlsError::NoCertificate(certificate.into()))?;
        let (from, until) = (parsed.validity().not_before, parsed.validity().not_after);
        let time =
            |seconds: i64| SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.max(0) as u64);
        let expires = time(until.timestamp());
        if roost_runtime::clock::now() > expires {
            return Err(TlsError::Expired(certificate.into(), until.to_string()));
        }
        if roost_runtime::clock::now() < time(from.timestamp()) {
            return Err(TlsError::NotYetValid(certificate.into(), from.to_string()));
        }
        let signer = PrivateKeyDer::from_pem_slice(&read(key)?)
            .ok()
            .and_then(|der| super::provider().key_provider.load_private_key(der).ok())
            .ok_or_else(|| TlsError::NoKey(key.into()))?;
        let certified = Arc::new(CertifiedKey::new(chain, signer));
        match certified.keys_match() {
            Ok(()) => Ok(Self { certified, expires }),
            Err(rustls::Error::InconsistentKeys(_)) => {
                Err(TlsError::WrongKey { key: key.into(), certificate: certificate.into() })
            }
            Err(error) => Err(TlsError::Unusable(certificate.into(), error.to_string())),
        }
    }

    /// The host names and IP addresses in a certificate, valid or not.
    pub fn hosts(certificate: &Path) -> Result<Vec<String>, TlsError> {
        let chain = read_certificates(certificate)?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&chain[0])
            .map_err(|_| TlsError::NoCertificate(certificate.into()))?;
        let host = |name: &GeneralName| match *name {
            GeneralName::DNSName(name) => Some(name.to_owned()),
            GeneralName::IPAddress(bytes) => {
                let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
                let ip = v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from));
                ip.ok().map(|ip| ip.to_string())
            }
            _ => None,
        };
        let names = parsed.subject_alternative_name().ok().flatten();
        Ok(names.iter().flat_map(|names| &names.value.general_names).filter_map(host).collect())
    }

    pub(super) fn resolver(&self) -> Arc<SingleCertAndKey> {
        Arc::new(self.certified.clone().into())
    }
}
