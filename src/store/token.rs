//! Tokens for API keys and invitations. Only their hashes are stored.

use sha2::{Digest, Sha256};

use crate::error::{Error, Result, error};
use crate::pg;

pub const KEY_PREFIX: &str = "rbac_key_";
pub const INVITATION_PREFIX: &str = "rbac_inv_";

fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

/// A prefix and 256 random bits.
pub fn mint(prefix: &str) -> Result<String> {
    Ok(format!("{prefix}{}", hex(&pg::random_bytes::<32>()?)))
}

/// A token is too random to guess, so a fast hash without salt is enough.
pub fn hash(text: &str) -> String {
    hex(&Sha256::digest(text))
}

/// The one answer to a token that is wrong, expired or revoked.
pub fn rejection() -> Error {
    error!(Token, "invalid token")
        .detail("The token is wrong, has expired or was revoked.")
        .hiding_statement()
}
