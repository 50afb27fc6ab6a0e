//! Whose certificates a client believes.

use std::path::Path;
use std::sync::Arc;

use rustls::CertificateError;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::{self, PemObject};
use ureq::tls::{Certificate, RootCerts, TlsConfig};

use crate::AdminError;

#[derive(Clone)]
pub enum Trust {
    /// The authorities that the operating system trusts.
    System,
    Only(Vec<CertificateDer<'static>>),
}

impl Trust {
    /// The authorities in a PEM file.
    pub fn file(path: &Path) -> Result<Self, AdminError> {
        let read =
            CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let path = path.display();
        match read {
            Ok(authorities) if !authorities.is_empty() => Ok(Self::Only(authorities)),
            Err(pem::Error::Io(error)) => {
                Err(AdminError::invalid(format!("cannot read {path}: {error}")))
            }
            _ => Err(AdminError::invalid(format!("{path} holds no certificate in PEM form"))),
        }
    }

    pub(super) fn config(&self) -> TlsConfig {
        let roots = match self {
            Self::System => RootCerts::PlatformVerifier,
            Self::Only(authorities) => {
                let owned = authorities.iter().map(|der| Certificate::from_der(der).to_owned());
                RootCerts::Specific(Arc::new(owned.collect()))
            }
        };
        #[expect(deprecated, reason = "ring lacks only post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(provider).build()
    }
}

/// What to do about a handshake that failed. `None` for any other error.
pub(super) fn advice(error: &ureq::Error) -> Option<String> {
    let error: &rustls::Error = match error {
        ureq::Error::Rustls(error) => error,
        ureq::Error::Io(error) => error.get_ref()?.downcast_ref()?,
        _ => return None,
    };
    Some(match error {
        rustls::Error::InvalidCertificate(problem) => match problem {
            CertificateError::UnknownIssuer | CertificateError::BadSignature => {
                "its certificate is from an unknown authority; give the cluster's ca.crt as --ca, \
                 or --tls for a public one"
                    .into()
            }
            CertificateError::Expired | CertificateError::ExpiredContext { .. } => {
                "its certificate has expired; renew it with `roost cert`".into()
            }
            CertificateError::NotValidForNameContext { .. } => {
                format!(
                    "{problem}; use one of those in --admin, or add it with `roost cert --host`"
                )
            }
            _ => error.to_string(),
        },
        rustls::Error::InvalidMessage(_) => {
            "it does not speak TLS; leave out --tls-dir, --ca and --tls".into()
        }
        rustls::Error::General(reason) => reason.clone(),
        _ => return None,
    })
}
