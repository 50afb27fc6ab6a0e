//! `roost cert`: a cluster's authority, a member's certificate and the admin token.
//!
//! Invariant: no key or token is ever overwritten. A renewal replaces only the certificate, in one
//! step, so a running member never finds a pair that does not match.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose,
};
use roost_member::dir::{sync_parent, write_atomically};
use roost_net::tls::{
    AUTHORITY_FILE, CERTIFICATE_FILE, Identity, KEY_FILE, MEMBER_NAME, TOKEN_FILE, provider,
    read_certificates,
};
use rustls::pki_types::ServerName;

use crate::units;

const AUTHORITY_KEY_FILE: &str = "ca.key";
const LOOPBACK_HOSTS: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

const DAY: Duration = Duration::from_secs(24 * 3600);
const AUTHORITY_LIFETIME: Duration = DAY.saturating_mul(3650);

/// Certificates start this early, for machines whose clocks are behind.
const BACKDATING: Duration = DAY;

#[derive(Args)]
pub struct CertFlags {
    /// Names and IP addresses that clients connect to, besides localhost [default: those of the certificate in --out]
    #[arg(long, num_args = 1.., value_delimiter = ',', value_name = "NAME", value_parser = host)]
    host: Vec<String>,
    /// The directory to write the files to. Give it to a member as --tls-dir
    #[arg(long, default_value = "roost-tls", value_name = "DIR")]
    out: PathBuf,
    /// The directory for the certificate authority's key. Members do not need it [default: --out]
    #[arg(long, value_name = "DIR")]
    authority: Option<PathBuf>,
    /// How long the member's certificate is valid
    #[arg(long, default_value = "730d", value_name = "DURATION", value_parser = lifetime)]
    valid_for: Duration,
}

pub fn run(flags: &CertFlags) -> Result<()> {
    let out = &flags.out;
    let home = flags.authority.as_ref().unwrap_or(&flags.out);
    expect_authority_of(out, home)?;
    for dir in [home, out] {
        fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    }
    let is_new = !home.join(AUTHORITY_FILE).exists();
    let (issuer, authority_expires) = authority(home)?;
    if !out.join(AUTHORITY_FILE).exists() {
        write_atomically(&out.join(AUTHORITY_FILE), &fs::read(home.join(AUTHORITY_FILE))?)?;
    }
    let token =
        secret(&home.join(TOKEN_FILE), || Ok(format!("{}\n", hex::encode(random::<32>()?))))?;
    secret(&out.join(TOKEN_FILE), || Ok(token))?;

    let certificate = out.join(CERTIFICATE_FILE);
    let mut hosts = match flags.host.is_empty() && certificate.exists() {
        true => Identity::hosts(&certificate)?,
        false => flags.host.clone(),
    };
    hosts.retain(|host| host != MEMBER_NAME && !LOOPBACK_HOSTS.contains(&host.as_str()));
    hosts.extend(LOOPBACK_HOSTS.map(String::from));
    let expires = authority_expires.min(SystemTime::now() + flags.valid_for);
    let signed = member(&hosts, expires)?.signed_by(&key(&out.join(KEY_FILE))?, &issuer)?;
    write_atomically(&certificate, signed.pem().as_bytes())?;

    let out = out.display();
    let date = humantime::format_rfc3339_seconds(expires);
    crate::terminal::print(format_args!(
        "{} authority in {}. Whoever has its {AUTHORITY_KEY_FILE} can make members.\n\
         Wrote {}, valid until {date}, for {}.\n\n  \
         Run      roost serve --tls-dir {out}\n  \
         Manage   roost status --tls-dir {out}\n  \
         Clients  need only {out}/{AUTHORITY_FILE}",
        if is_new { "Made a new" } else { "Used the" },
        home.display(),
        certificate.display(),
        hosts.join(", "),
    ));
    Ok(())
}

/// A forgotten or mistyped --authority must not create a second one, which no member would trust.
fn expect_authority_of(out: &Path, home: &Path) -> Result<()> {
    let trusted = out.join(AUTHORITY_FILE);
    let signer = home.join(AUTHORITY_FILE);
    ensure!(
        home.join(AUTHORITY_KEY_FILE).exists() || !trusted.exists() && !signer.exists(),
        "{} has no {AUTHORITY_KEY_FILE}; give --authority the directory that has it",
        home.display()
    );
    if trusted.exists() {
        ensure!(
            read_certificates(&trusted)?.contains(&read_certificates(&signer)?[0]),
            "{} is of another authority than {}; correct --authority, or choose another --out",
            trusted.display(),
            signer.display()
        );
    }
    Ok(())
}

/// Returns the authority and when it expires. Creates it if there is none.
fn authority(home: &Path) -> Result<(Issuer<'static, KeyPair>, SystemTime)> {
    let path = home.join(AUTHORITY_FILE);
    let key_path = home.join(AUTHORITY_KEY_FILE);
    let key = key(&key_path)?;
    if !path.exists() {
        // Clients that trust several clusters tell their authorities apart by name.
        let name = format!("Roost authority {}", hex::encode(random::<4>()?));
        let mut params = params(&name, Vec::new(), SystemTime::now() + AUTHORITY_LIFETIME)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        write_atomically(&path, params.self_signed(&key)?.pem().as_bytes())?;
    }
    let expires = Identity::read(&path, &key_path)?.expires;
    Ok((Issuer::from_ca_cert_der(&read_certificates(&path)?[0], key)?, expires))
}

fn member(hosts: &[String], expires: SystemTime) -> Result<CertificateParams> {
    let mut params = params("Roost member", [hosts, &[MEMBER_NAME.into()]].concat(), expires)?;
    params.is_ca = IsCa::ExplicitNoCa;
    params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
    params.extended_key_usages =
        vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
    params.use_authority_key_identifier_extension = true;
    Ok(params)
}

fn params(name: &str, hosts: Vec<String>, expires: SystemTime) -> Result<CertificateParams> {
    let mut params = CertificateParams::new(hosts)?;
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = (SystemTime::now() - BACKDATING).max(UNIX_EPOCH).into();
    params.not_after = expires.into();
    // By default it is derived from the key, and browsers refuse a serial number that comes twice.
    params.serial_number = Some(random::<16>()?.to_vec().into());
    Ok(params)
}

fn key(path: &Path) -> Result<KeyPair> {
    let pem = secret(path, || Ok(KeyPair::generate()?.serialize_pem()))?;
    KeyPair::from_pem(&pem).map_err(|_| anyhow!("{} holds no PKCS #8 key", path.display()))
}

/// Reads the file. If there is none, creates it so that only its owner can read it.
fn secret(path: &Path, make: impl FnOnce() -> Result<String>) -> Result<String> {
    if path.exists() {
        return crate::text::read(path).with_context(|| format!("cannot read {}", path.display()));
    }
    let text = make()?;
    let write = || {
        let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(text.as_bytes())?;
        file.sync_all().and_then(|()| sync_parent(path))
    };
    write().with_context(|| format!("cannot write {}", path.display()))?;
    Ok(text)
}

fn random<const BYTES: usize>() -> Result<[u8; BYTES]> {
    let mut bytes = [0; BYTES];
    provider().secure_random.fill(&mut bytes).map_err(|_| anyhow!("no source of randomness"))?;
    Ok(bytes)
}

fn host(text: &str) -> Result<String, &'static str> {
    let bare = text.trim_matches(['[', ']']);
    let is_valid = ServerName::try_from(bare.strip_prefix("*.").unwrap_or(bare)).is_ok();
    is_valid.then(|| bare.into()).ok_or("expected a name or an IP address, with no port")
}

fn lifetime(text: &str) -> Result<Duration, String> {
    Some(units::duration(text)?)
        .filter(|length| (Duration::from_secs(1)..=AUTHORITY_LIFETIME).contains(length))
        .ok_or_else(|| "expected 1s to 3650d".into())
}
