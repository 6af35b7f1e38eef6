//! Verifying a JSON Web Token against an issuer's public keys. The cryptography is `jsonwebtoken`'s.

use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::{Algorithm, DecodingKey, Validation, crypto, dangerous, decode, decode_header};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::{Error, Result, error, quoted};
use crate::model::limits;
use ed25519_dalek::VerifyingKey;

/// By how many seconds an issuer's clock may be ahead of ours. An expiry gets no such grace.
const CLOCK_SKEW: u64 = 5;

/// The length of a number that is written in base 64.
fn bits(number: &str) -> usize {
    const DIGITS: &str = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-_";
    let digits = number.trim_start_matches('A');
    let first = digits.chars().next().and_then(|digit| DIGITS.find(digit)).unwrap_or(1);
    (6 * digits.len() + first.ilog2() as usize).saturating_sub(5 + 6 * number.len() % 8)
}

/// The parts of a JSON Web Key that verifying takes. A list of these is a stored format.
#[derive(Serialize, Deserialize)]
pub struct Key {
    pub kid: Option<String>,
    #[serde(flatten)]
    material: Material,
}

/// Each kind of key is for one algorithm, so a token cannot choose another.
#[derive(Serialize, Deserialize)]
#[serde(tag = "kty")]
enum Material {
    #[serde(rename = "RSA")]
    Rs256 { n: String, e: String },
    #[serde(rename = "EC")]
    Es256 { x: String, y: String },
    #[serde(rename = "OKP")]
    EdDsa { x: String },
}

impl Key {
    fn algorithm(&self) -> Algorithm {
        match self.material {
            Material::Rs256 { .. } => Algorithm::RS256,
            Material::Es256 { .. } => Algorithm::ES256,
            Material::EdDsa { .. } => Algorithm::EdDSA,
        }
    }

    fn decoding(&self) -> jsonwebtoken::errors::Result<DecodingKey> {
        match &self.material {
            Material::Rs256 { n, e } => DecodingKey::from_rsa_components(n, e),
            Material::Es256 { x, y } => DecodingKey::from_ec_components(x, y),
            Material::EdDsa { x } => DecodingKey::from_ed_components(x),
        }
    }

    /// `None` for one that is for another use or algorithm.
    fn read(jwk: &Value) -> std::result::Result<Option<Self>, &'static str> {
        if ["d", "k"].iter().any(|secret| jwk.get(secret).is_some()) {
            return Err("it holds a secret, and only public keys belong here");
        }
        let algorithms: &[&str] = match (jwk["kty"].as_str().ok_or("it has no kty")?, jwk["crv"].as_str()) {
            ("RSA", _) => &["RS256"],
            ("EC", Some("P-256")) => &["ES256"],
            ("OKP", Some("Ed25519")) => &["EdDSA"],
            _ => return Ok(None),
        };
        let is_meant = jwk.get("alg").is_none_or(|alg| algorithms.iter().any(|known| alg == known))
            && jwk.get("use").is_none_or(|purpose| purpose == "sig")
            && jwk
                .get("key_ops")
                .is_none_or(|uses| uses.as_array().is_some_and(|uses| uses.contains(&"verify".into())));
        if !is_meant {
            return Ok(None);
        }
        let key = Self::deserialize(jwk).map_err(|_| "it lacks a part, or one is not text")?;
        let is_whole = match &key.material {
            Material::Rs256 { n, .. } if bits(n) < 2048 => {
                return Err("it has fewer than 2048 bits");
            }
            Material::Rs256 { e, .. } => bits(e) > 1,
            Material::Es256 { x, y } => [x.len(), y.len()] == [43; 2],
            // Anyone could sign for a point of small order.
            Material::EdDsa { .. } => key.decoding().is_ok_and(|key| {
                key.try_get_as_bytes()
                    .is_ok_and(|bytes| VerifyingKey::try_from(bytes).is_ok_and(|it| !it.is_weak()))
            }),
        };
        let is_usable = || {
            key.decoding().and_then(|decoding| crypto::verify("", b"", &decoding, key.algorithm())).is_ok()
        };
        if is_whole && is_usable() { Ok(Some(key)) } else { Err("it is damaged") }
    }
}

/// The usable keys of a JSON Web Key Set, and how many others it has.
pub fn read_keys(jwks: &Value) -> Result<(Vec<Key>, usize)> {
    let listed = jwks["keys"].as_array().ok_or_else(|| {
        error!(Invalid, "jwks must be an object with a list of \"keys\"")
            .hint("Pass the document at your issuer's jwks_uri.")
    })?;
    let mut keys = Vec::new();
    for (jwk, number) in listed.iter().zip(1..) {
        let name = jwk["kid"].as_str().map_or(format!("number {number}"), quoted);
        keys.extend(
            Key::read(jwk)
                .map_err(|why| error!(Invalid, "key {name} in jwks cannot be used, because {why}"))?,
        );
    }
    if keys.is_empty() {
        return Err(error!(Invalid, "jwks has no key for signatures by RS256, ES256 or EdDSA"));
    }
    let others = listed.len() - keys.len();
    Ok((keys, others))
}

/// No refusal repeats any part of the token.
fn refusal(why: &str) -> Error {
    error!(Token, "invalid token").detail(why)
}

const MALFORMED: &str = "It is no JWT that is signed by RS256, ES256 or EdDSA.";
const UNVERIFIED: &str = "No key of a trusted issuer verifies it.";

#[derive(Deserialize)]
struct Claims {
    iss: String,
    sub: Option<Value>,
}

/// Returns its subject. `issuer` gives the audience and the keys of one that is trusted.
pub fn verify(
    token: &str,
    issuer: impl FnOnce(&str) -> Result<Option<(String, Vec<Key>)>>,
) -> Result<String> {
    let token =
        Some(token.trim()).filter(|token| limits::JWT_BYTES.check(token.len()).is_ok()).unwrap_or_default();
    let header =
        decode_header(token).ok().filter(|header| header.crit.is_none()).ok_or_else(|| refusal(MALFORMED))?;
    // This only chooses the keys. The issuer is checked again with the signature.
    let Claims { iss, .. } = dangerous::insecure_decode_claims(token).map_err(|_| refusal(MALFORMED))?;
    let trusted = if iss.contains('\0') { None } else { issuer(&iss)? };
    let (audience, keys) = trusted.ok_or_else(|| refusal(UNVERIFIED))?;
    let mut rules = Validation::new(header.alg);
    rules.set_required_spec_claims(&["exp", "iss", "aud"]);
    rules.set_issuer(&[iss]);
    rules.set_audience(&[audience]);
    (rules.validate_nbf, rules.leeway, rules.reject_tokens_expiring_in_less_than) =
        (true, CLOCK_SKEW, CLOCK_SKEW);
    let fits = |key: &&Key| {
        key.algorithm() == header.alg && (header.kid.is_none() || key.kid.is_none() || key.kid == header.kid)
    };
    for key in keys.iter().filter(fits) {
        let Ok(decoding) = key.decoding() else { continue };
        let why = match decode::<Claims>(token, &decoding, &rules).map_err(|cause| cause.into_kind()) {
            Ok(verified) => match verified.claims.sub {
                Some(Value::String(user))
                    if (1..=limits::ID_BYTES.most).contains(&user.len()) && !user.contains('\0') =>
                {
                    return Ok(user);
                }
                Some(Value::Number(user)) if !user.is_f64() => return Ok(user.to_string()),
                _ => "Its sub is no user id.",
            },
            Err(ErrorKind::ExpiredSignature) => "It has expired.",
            Err(ErrorKind::ImmatureSignature) => "It is not valid yet.",
            Err(ErrorKind::InvalidAudience) => "It is for another audience.",
            Err(ErrorKind::MissingRequiredClaim(_) | ErrorKind::InvalidClaimFormat(_)) => {
                "Its exp, nbf or aud is missing or malformed."
            }
            Err(_) => continue,
        };
        return Err(refusal(why));
    }
    Err(refusal(UNVERIFIED))
}
