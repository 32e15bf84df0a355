//! TLS with the meaning that libpq gives to `sslmode` and the other `ssl` parameters.

use std::{error::Error, io, sync::Arc};

use rustls::{
    CertificateError, ClientConfig, InconsistentKeys, SupportedProtocolVersion,
    crypto::CryptoProvider,
    pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject},
    sign::{CertifiedKey, SingleCertAndKey},
    version::{TLS12, TLS13},
};
use tokio_postgres::config::SslMode;

use super::{
    certificate::{Check, Verifier},
    parameters::Parameters,
};
use crate::remote::crypto_provider;

/// The value of `sslrootcert` that stands for the system's issuers.
pub(super) const SYSTEM_ROOTS: &str = "system";

pub(super) fn settings(parameters: &Parameters) -> Result<(SslMode, ClientConfig), String> {
    let roots = parameters.get("sslrootcert");
    let (mode, check) = match parameters.get("sslmode") {
        // As in libpq, asking for the system's issuers rules out a connection without TLS.
        None if roots == Some(SYSTEM_ROOTS) => (SslMode::Require, Check::IssuerAndName),
        Some("disable" | "allow" | "prefer") if roots == Some(SYSTEM_ROOTS) => {
            return Err("sslrootcert=system needs sslmode=verify-full".into());
        }
        Some("disable") => (SslMode::Disable, Check::Nothing),
        None | Some("allow" | "prefer") => (SslMode::Prefer, Check::Nothing),
        Some("require") => (SslMode::Require, Check::Nothing),
        Some("verify-ca") => (SslMode::Require, Check::Issuer),
        Some("verify-full") => (SslMode::Require, Check::IssuerAndName),
        Some(_) => {
            return Err(
                "sslmode (PGSSLMODE) is disable, prefer, require, verify-ca or verify-full".into(),
            );
        }
    };
    // Without TLS, the files aren't needed.
    let unused = Parameters::default();
    let parameters = if mode == SslMode::Disable {
        &unused
    } else {
        parameters
    };
    Ok((mode, config(parameters, check)?))
}

fn config(parameters: &Parameters, check: Check) -> Result<ClientConfig, String> {
    let provider = crypto_provider();
    let algorithms = provider.signature_verification_algorithms;
    let verifier = match parameters.get("sslrootcert") {
        None if check == Check::Nothing => Verifier::new(check, Vec::new(), algorithms),
        None | Some(SYSTEM_ROOTS) => Verifier::with_system_roots(algorithms),
        Some(file) => Verifier::new(
            check.max(Check::Issuer),
            certificates("sslrootcert", file)?,
            algorithms,
        ),
    };
    if verifier.check != Check::Nothing
        && parameters
            .get("sslcrl")
            .or(parameters.get("sslcrldir"))
            .is_some()
    {
        return Err("revocation lists (sslcrl, sslcrldir, root.crl) aren't supported".into());
    }
    let identity = identity(parameters, &provider)?;
    let builder = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&versions(parameters)?)
        .map_err(|cause| cause.to_string())?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    let mut config = match identity {
        Some(identity) => {
            builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(identity)))
        }
        None => builder.with_no_client_auth(),
    };
    config.enable_sni = parameters.get("sslsni") != Some("0");
    // A server insists on this under `sslnegotiation=direct`.
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(config)
}

/// The client's certificate and key.
fn identity(
    parameters: &Parameters,
    provider: &CryptoProvider,
) -> Result<Option<CertifiedKey>, String> {
    let wanted = parameters.get("sslcertmode") != Some("disable");
    let Some(certificate) = parameters.get("sslcert").filter(|_| wanted) else {
        return Ok(None);
    };
    let key = parameters.get("sslkey").ok_or("sslcert needs sslkey")?;
    let key = PrivateKeyDer::from_pem_file(key).map_err(|cause| {
        format!("cannot read sslkey, which must be PEM and not encrypted: {cause}")
    })?;
    let key = (provider.key_provider.load_private_key(key))
        .map_err(|cause| format!("cannot use sslkey: {cause}"))?;
    let identity = CertifiedKey::new(certificates("sslcert", certificate)?, key);
    // Other errors mean that rustls can't read the certificate, as with X.509 v1. The server can.
    if identity.keys_match() == Err(InconsistentKeys::KeyMismatch.into()) {
        return Err("sslkey is not the key of sslcert".into());
    }
    Ok(Some(identity))
}

fn versions(parameters: &Parameters) -> Result<Vec<&'static SupportedProtocolVersion>, String> {
    let minor = |name, default| {
        let Some(given) = parameters.get(name) else {
            return Ok(default);
        };
        let mut names = ["TLSv1", "TLSv1.1", "TLSv1.2", "TLSv1.3"].into_iter();
        let found = names.position(|name| name.eq_ignore_ascii_case(given));
        found.ok_or_else(|| format!("{name} is TLSv1.2 or TLSv1.3"))
    };
    let allowed = minor("ssl_min_protocol_version", 2)?..=minor("ssl_max_protocol_version", 3)?;
    let known = [(3, &TLS13), (2, &TLS12)].into_iter();
    let versions: Vec<_> = known
        .filter_map(|(minor, version)| allowed.contains(&minor).then_some(version))
        .collect();
    if versions.is_empty() {
        return Err("ssl_max_protocol_version must be at least TLSv1.2 and the minimum".into());
    }
    Ok(versions)
}

fn certificates(parameter: &str, file: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(format!("{parameter} holds no certificate")),
        Ok(found) => Ok(found),
        Err(cause) => Err(format!("cannot read {parameter}: {cause}")),
    }
}

/// The text of an error, with the cure if it is one of TLS.
pub(super) fn explain(cause: &(dyn Error + 'static)) -> String {
    use CertificateError as Refusal;
    use rustls::Error::{AlertReceived, InvalidCertificate};

    let inner = cause
        .downcast_ref::<io::Error>()
        .and_then(io::Error::get_ref);
    let cure = match inner.and_then(|inner| inner.downcast_ref()) {
        Some(InvalidCertificate(Refusal::Other(own))) => {
            return format!("invalid peer certificate: {own}");
        }
        Some(InvalidCertificate(Refusal::UnknownIssuer)) => {
            "give the issuer's certificate as sslrootcert"
        }
        Some(InvalidCertificate(
            Refusal::NotValidForName | Refusal::NotValidForNameContext { .. },
        )) => "use a host name that it has, or sslmode=verify-ca with sslrootcert",
        Some(InvalidCertificate(
            Refusal::BadSignature
            | Refusal::UnsupportedSignatureAlgorithmContext { .. }
            | Refusal::UnsupportedSignatureAlgorithmForPublicKeyContext { .. },
        ))
        | Some(AlertReceived(rustls::AlertDescription::HandshakeFailure)) => {
            "the server's certificate must come from the issuer in sslrootcert if that is given, be \
             signed with SHA-256 or better, and have a key of RSA with 2048 bits or more, P-256, \
             P-384 or Ed25519"
        }
        _ => return cause.to_string(),
    };
    format!("{cause}: {cure}")
}
