//! Checks a server's certificate. rustls decides, except for three things that only libpq accepts:
//! X.509 v1, a self-signed certificate that is its own issuer, and a host in the common name.
//! PostgreSQL's manual makes certificates with all three. They count only under `sslrootcert`.

use std::{error::Error as StdError, net::IpAddr, sync::Arc};

use rustls::{
    CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme,
    client::{
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
        verify_server_cert_signed_by_trust_anchor, verify_server_name,
    },
    crypto::{self, WebPkiSupportedAlgorithms},
    pki_types::{CertificateDer, ServerName, SignatureVerificationAlgorithm, UnixTime},
    server::ParsedCertificate,
};
use x509_cert::{
    Certificate, Version,
    der::{Decode, Encode, EncodeValue, oid::db::rfc4519::COMMON_NAME},
    ext::pkix::{BasicConstraints, NameConstraints, SubjectAltName, name::GeneralName},
};

/// What is checked of the server's certificate.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Check {
    Nothing,
    Issuer,
    IssuerAndName,
}

#[derive(Debug)]
pub(super) struct Verifier {
    pub(super) check: Check,
    roots: RootCertStore,
    /// The same, if they are the user's own and not the system's.
    own_roots: Vec<CertificateDer<'static>>,
    algorithms: WebPkiSupportedAlgorithms,
}

impl Verifier {
    pub(super) fn new(
        check: Check,
        own_roots: Vec<CertificateDer<'static>>,
        algorithms: WebPkiSupportedAlgorithms,
    ) -> Self {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(own_roots.iter().cloned());
        Self {
            check,
            roots,
            own_roots,
            algorithms,
        }
    }

    /// Anyone can get a certificate from a public issuer, so only the name proves anything.
    pub(super) fn with_system_roots(algorithms: WebPkiSupportedAlgorithms) -> Self {
        let mut verifier = Self::new(Check::IssuerAndName, Vec::new(), algorithms);
        (verifier.roots).add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        verifier
    }

    fn verify_issuer(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<(), Error> {
        let usual = ParsedCertificate::try_from(der).and_then(|parsed| {
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                &self.roots,
                chain,
                now,
                self.algorithms.all,
            )
        });
        let (Err(_), Ok(certificate)) = (&usual, Certificate::from_der(der)) else {
            return usual;
        };
        let body = &certificate.tbs_certificate;
        if body.subject == body.issuer {
            if !self.own_roots.iter().any(|root| root == der) {
                return Err(refusal(
                    "it is self-signed: give that very certificate as sslrootcert",
                ));
            }
        } else if body.version == Version::V1 {
            let mut roots = self
                .own_roots
                .iter()
                .flat_map(|root| Certificate::from_der(root));
            if !roots.any(|root| self.has_issued(&root, &certificate, now)) {
                return Err(refusal(
                    "it is of X.509 v1, so its direct issuer must be in sslrootcert and sign with \
                     SHA-256 or better; or issue it anew with a subjectAltName",
                ));
            }
        } else if is_authority(&certificate) {
            return Err(refusal("it is an issuer's: issue it anew with CA:FALSE"));
        } else {
            return usual;
        }
        check_dates(&certificate, now)
    }

    fn has_issued(&self, root: &Certificate, certificate: &Certificate, now: UnixTime) -> bool {
        let is_signed = || {
            let kind = contents(&certificate.signature_algorithm)?;
            let all = self.algorithms.all.iter().copied();
            let fitting = all.filter(|algorithm| *algorithm.signature_alg_id() == *kind);
            let body = certificate.tbs_certificate.to_der().ok()?;
            Some(has_signed(
                root,
                fitting,
                &body,
                certificate.signature.as_bytes()?,
            ))
        };
        root.tbs_certificate.subject == certificate.tbs_certificate.issuer
            && is_authority(root)
            && !limits_names(root)
            && check_dates(root, now).is_ok()
            && is_signed() == Some(true)
    }

    fn verify_name(
        &self,
        der: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
    ) -> Result<(), Error> {
        let usual = match ParsedCertificate::try_from(der) {
            Ok(parsed) => verify_server_name(&parsed, name),
            Err(_) => Err(CertificateError::NotValidForName.into()),
        };
        // rustls hasn't held the common name against any issuer's limits.
        let is_free = |issuer: &CertificateDer| {
            Certificate::from_der(issuer).is_ok_and(|issuer| !limits_names(&issuer))
        };
        let is_accepted = usual.is_err()
            && !self.own_roots.is_empty()
            && chain.iter().chain(&self.own_roots).all(is_free)
            && Certificate::from_der(der)
                .is_ok_and(|certificate| names_host(&certificate, &name.to_str()));
        if is_accepted { Ok(()) } else { usual }
    }
}

/// Whether the host is among the DNS names, or is the common name of a certificate that has no
/// other name of the host's kind.
fn names_host(certificate: &Certificate, host: &str) -> bool {
    let (body, is_address) = (&certificate.tbs_certificate, host.parse::<IpAddr>().is_ok());
    let fits = |name: &[u8]| match (name.strip_prefix(b"*."), host.split_once('.')) {
        (Some(domain), Some((_, own))) => {
            !is_address && domain.eq_ignore_ascii_case(own.as_bytes())
        }
        _ => name.eq_ignore_ascii_case(host.as_bytes()),
    };
    let Ok(others) = body.get::<SubjectAltName>() else {
        return false;
    };
    let mut has_own_kind = false;
    for name in others.iter().flat_map(|(_, names)| &names.0) {
        match name {
            GeneralName::DnsName(name) if fits(name.as_bytes()) => return true,
            GeneralName::DnsName(_) => has_own_kind |= !is_address,
            GeneralName::IpAddress(_) => has_own_kind |= is_address,
            _ => {}
        }
    }
    let mut fields = body.subject.0.iter().flat_map(|part| part.0.iter());
    let common = fields.find(|field| field.oid == COMMON_NAME);
    !has_own_kind && common.is_some_and(|field| fits(field.value.value()))
}

fn is_authority(certificate: &Certificate) -> bool {
    let body = &certificate.tbs_certificate;
    match body.get::<BasicConstraints>() {
        Ok(Some((_, constraints))) => constraints.ca,
        _ => body.version == Version::V1 && body.subject == body.issuer,
    }
}

fn limits_names(issuer: &Certificate) -> bool {
    !matches!(issuer.tbs_certificate.get::<NameConstraints>(), Ok(None))
}

fn check_dates(certificate: &Certificate, now: UnixTime) -> Result<(), Error> {
    let validity = certificate.tbs_certificate.validity;
    if now.as_secs() < validity.not_before.to_unix_duration().as_secs() {
        Err(CertificateError::NotValidYet.into())
    } else if now.as_secs() > validity.not_after.to_unix_duration().as_secs() {
        Err(CertificateError::Expired.into())
    } else {
        Ok(())
    }
}

/// Whether the key of `signer` made `signature`, by one of `algorithms`.
fn has_signed(
    signer: &Certificate,
    mut algorithms: impl Iterator<Item = &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let key = &signer.tbs_certificate.subject_public_key_info;
    let (Some(kind), Some(key)) = (contents(&key.algorithm), key.subject_public_key.as_bytes())
    else {
        return false;
    };
    algorithms.any(|algorithm| {
        *algorithm.public_key_alg_id() == *kind
            && algorithm.verify_signature(key, message, signature).is_ok()
    })
}

/// The DER without its tag and length, which is how rustls names an algorithm.
fn contents(value: &impl EncodeValue) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    value.encode_value(&mut bytes).ok().map(|()| bytes)
}

/// The certificate, if it is one that rustls can't read.
fn version_1(der: &CertificateDer<'_>) -> Option<Certificate> {
    let certificate = Certificate::from_der(der).ok()?;
    (certificate.tbs_certificate.version == Version::V1).then_some(certificate)
}

fn refusal(cause: &str) -> Error {
    let cause = Box::<dyn StdError + Send + Sync>::from(cause);
    CertificateError::Other(OtherError(Arc::from(cause))).into()
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if self.check >= Check::Issuer {
            self.verify_issuer(certificate, chain, now)?;
        }
        if self.check == Check::IssuerAndName {
            self.verify_name(certificate, chain, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(signer) = version_1(certificate) else {
            return crypto::verify_tls12_signature(message, certificate, signed, &self.algorithms);
        };
        let schemes = self
            .algorithms
            .mapping
            .iter()
            .filter(|(scheme, _)| *scheme == signed.scheme);
        let algorithms = schemes.flat_map(|(_, algorithms)| algorithms.iter().copied());
        if !has_signed(&signer, algorithms, message, signed.signature()) {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let Some(signer) = version_1(certificate) else {
            return crypto::verify_tls13_signature(message, certificate, signed, &self.algorithms);
        };
        let key = signer.tbs_certificate.subject_public_key_info.to_der();
        let key = key.map_err(|_| CertificateError::BadEncoding)?;
        crypto::verify_tls13_signature_with_raw_key(message, &key.into(), signed, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
