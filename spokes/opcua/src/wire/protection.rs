//! Signing, padding and encrypting one chunk (Part 6, 6.7.2), and the reverse.

use opcua::core::comms::security_header::AsymmetricSecurityHeader;
use opcua::crypto::{AesDerivedKeys, KeySize};
use opcua::types::StatusCode;

use super::Failure;
use crate::security::{Protection, decrypt, encrypt, leaf_certificate};

const AES_BLOCK: usize = 16;
/// Above this key size, in bytes, the length of the padding takes two bytes.
const MAX_KEY_WITH_SHORT_PADDING: usize = 256;
/// An OpenSecureChannel message needs two or three blocks, and each costs a private-key operation.
const MAX_RSA_BLOCKS: usize = 16;

/// The keys of one security token.
pub struct Keys {
    sending: AesDerivedKeys,
    receiving: AesDerivedKeys,
}

impl Protection {
    pub(super) fn keys(&self, own_nonce: &[u8], peer_nonce: &[u8]) -> Result<Keys, Failure> {
        if peer_nonce.len() != self.policy.secure_channel_nonce_length() {
            return Err(Failure::new(StatusCode::BadNonceInvalid, "a nonce has the wrong length"));
        }
        Ok(Keys {
            sending: self.policy.make_secure_channel_keys(peer_nonce, own_nonce),
            receiving: self.policy.make_secure_channel_keys(own_nonce, peer_nonce),
        })
    }

    pub(super) fn header(&self) -> AsymmetricSecurityHeader {
        AsymmetricSecurityHeader {
            security_policy_uri: self.policy.to_uri().into(),
            sender_certificate: self.own.chain.clone().into(),
            receiver_certificate_thumbprint: openssl::sha::sha1(&self.peer.certificate.der)
                .to_vec()
                .into(),
        }
    }

    pub(super) fn check_header(&self, header: &AsymmetricSecurityHeader) -> Result<(), Failure> {
        if leaf_certificate(header.sender_certificate.as_ref()) != self.peer.certificate.der {
            return Err(Failure::new(
                StatusCode::BadSecureChannelIdInvalid,
                "the channel is opened with another certificate than the one that was checked",
            ));
        }
        Ok(())
    }

    /// Returns the most bytes that securing adds to a chunk.
    pub(super) fn overhead(&self) -> usize {
        self.policy.symmetric_signature_size() + AES_BLOCK
    }

    /// Secures an OpenSecureChannel chunk, whose first `clear` bytes stay readable.
    pub(super) fn seal_opening(&self, chunk: &mut Vec<u8>, clear: usize) -> Result<(), Failure> {
        let (signature, peer_key) = (self.own.key.size(), &self.peer.key);
        let block = self.policy.asymmetric_padding_info(peer_key).block_size;
        pad(chunk, clear, signature, block, peer_key.size() > MAX_KEY_WITH_SHORT_PADDING);
        let blocks = (chunk.len() - clear + signature) / block;
        set_size(chunk, clear + blocks * peer_key.size());
        let mut signed = vec![0; signature];
        self.policy
            .asymmetric_sign(&self.own.key, chunk, &mut signed)
            .map_err(Failure::insecure)?;
        chunk.extend(signed);
        let cipher = encrypt(self.policy, peer_key, &chunk[clear..]).map_err(Failure::insecure)?;
        chunk.truncate(clear);
        chunk.extend(cipher);
        Ok(())
    }

    /// Returns what follows the first `clear` bytes, without padding and signature.
    pub(super) fn unseal_opening(&self, chunk: &[u8], clear: usize) -> Result<Vec<u8>, Failure> {
        let (head, cipher) = chunk.split_at(clear);
        let plain = (cipher.len() <= MAX_RSA_BLOCKS * self.own.key.size())
            .then(|| decrypt(self.policy, &self.own.key, cipher));
        let mut whole = [head, &plain.flatten().ok_or_else(forged)?].concat();
        let end = end_of_signed(&whole, clear, self.peer.key.size())?;
        self.policy
            .asymmetric_verify_signature(&self.peer.key, &whole[..end], &whole[end..])
            .map_err(|_| forged())?;
        whole.truncate(end);
        unpad(whole.split_off(clear), self.own.key.size() > MAX_KEY_WITH_SHORT_PADDING)
    }

    pub(super) fn seal(
        &self,
        keys: &Keys,
        is_encrypted: bool,
        chunk: &mut Vec<u8>,
        clear: usize,
    ) -> Result<(), Failure> {
        let signature = self.policy.symmetric_signature_size();
        if is_encrypted {
            pad(chunk, clear, signature, AES_BLOCK, false);
        }
        let end = chunk.len();
        chunk.resize(end + signature, 0);
        set_size(chunk, end + signature);
        let (signed, signature) = chunk.split_at_mut(end);
        self.policy.symmetric_sign(&keys.sending, signed, signature).map_err(Failure::insecure)?;
        if is_encrypted {
            let mut cipher = vec![0; chunk.len() - clear + AES_BLOCK];
            let length = self.policy.symmetric_encrypt(&keys.sending, &chunk[clear..], &mut cipher);
            chunk.truncate(clear);
            chunk.extend(&cipher[..length.map_err(Failure::insecure)?]);
        }
        Ok(())
    }

    pub(super) fn unseal(
        &self,
        keys: &Keys,
        is_encrypted: bool,
        chunk: &[u8],
        clear: usize,
    ) -> Result<Vec<u8>, Failure> {
        let mut whole = chunk.to_vec();
        if is_encrypted {
            whole.resize(chunk.len() + AES_BLOCK, 0);
            self.policy
                .symmetric_decrypt(&keys.receiving, &chunk[clear..], &mut whole[clear..])
                .map_err(|_| forged())?;
            whole.truncate(chunk.len());
        }
        let end = end_of_signed(&whole, clear, self.policy.symmetric_signature_size())?;
        self.policy
            .symmetric_verify_signature(&keys.receiving, &whole[..end], &whole[end..])
            .map_err(|_| forged())?;
        whole.truncate(end);
        whole.drain(..clear);
        if is_encrypted { unpad(whole, false) } else { Ok(whole) }
    }
}

pub(super) fn set_size(chunk: &mut [u8], size: usize) {
    chunk[4..8].copy_from_slice(&(size as u32).to_le_bytes());
}

fn end_of_signed(chunk: &[u8], clear: usize, signature: usize) -> Result<usize, Failure> {
    chunk.len().checked_sub(signature).filter(|end| *end >= clear).ok_or_else(forged)
}

/// Fills the last block, counting the signature that is still to come.
fn pad(chunk: &mut Vec<u8>, clear: usize, signature: usize, block: usize, is_long: bool) {
    let unpadded = chunk.len() - clear + 1 + usize::from(is_long) + signature;
    let padding = unpadded.next_multiple_of(block) - unpadded;
    let [low, high] = (padding as u16).to_le_bytes();
    chunk.extend(std::iter::repeat_n(low, padding + 1));
    chunk.extend(is_long.then_some(high));
}

fn unpad(mut plain: Vec<u8>, is_long: bool) -> Result<Vec<u8>, Failure> {
    let high = if is_long { plain.pop().ok_or_else(forged)? } else { 0 };
    let low = *plain.last().ok_or_else(forged)?;
    let padding = usize::from(u16::from_le_bytes([low, high]));
    plain.truncate(plain.len().checked_sub(padding + 1).ok_or_else(forged)?);
    Ok(plain)
}

/// Every cause gets the same message, so that it tells an attacker nothing.
fn forged() -> Failure {
    Failure::insecure("a message fails the check of its signature")
}
