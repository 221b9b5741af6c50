//! certutil and makecert, on Wine's CryptoAPI, so that the stores and thumbprints are real.

use std::ptr::{null, null_mut};
use std::{fs, slice};

use anyhow::{Result, bail};
use windows_sys::Win32::Security::Cryptography::{
    CERT_FIND_SHA1_HASH, CERT_STORE_ADD_REPLACE_EXISTING, CERT_STORE_PROV_SYSTEM_REGISTRY_W,
    CERT_SYSTEM_STORE_LOCAL_MACHINE, CRYPT_INTEGER_BLOB, CertAddEncodedCertificateToStore,
    CertCloseStore, CertCreateSelfSignCertificate, CertDeleteCertificateFromStore,
    CertFindCertificateInStore, CertOpenStore, HCERTSTORE, X509_ASN_ENCODING,
};

use crate::{check, wide};

pub fn certutil(arguments: &[&str]) -> Result<i32> {
    match arguments {
        ["-f", "-addstore", store, file] => in_store(store, |store| add(store, &fs::read(file)?)),
        ["-delstore", store, thumbprint] => in_store(store, |store| delete(store, thumbprint)),
        _ => bail!("certutil does not take {arguments:?}"),
    }
}

fn in_store(name: &str, work: impl FnOnce(HCERTSTORE) -> Result<()>) -> Result<i32> {
    let (provider, name) = (CERT_STORE_PROV_SYSTEM_REGISTRY_W, wide(name));
    let machine = CERT_SYSTEM_STORE_LOCAL_MACHINE;
    // SAFETY: this provider takes a name that ends in a nul.
    let store = unsafe { CertOpenStore(provider, 0, 0, machine, name.as_ptr().cast()) };
    check(!store.is_null(), "CertOpenStore")?;
    work(store)?;
    // SAFETY: the store is open. Closing it writes it out.
    unsafe { CertCloseStore(store, 0) };
    Ok(0)
}

fn add(store: HCERTSTORE, certificate: &[u8]) -> Result<()> {
    let (bytes, length) = (certificate.as_ptr(), certificate.len() as u32);
    let (encoding, replace) = (X509_ASN_ENCODING, CERT_STORE_ADD_REPLACE_EXISTING);
    // SAFETY: the store is open, and the length is the certificate's.
    let added = unsafe {
        CertAddEncodedCertificateToStore(store, encoding, bytes, length, replace, null_mut())
    };
    check(added != 0, "CertAddEncodedCertificateToStore")
}

fn delete(store: HCERTSTORE, thumbprint: &str) -> Result<()> {
    let pairs = thumbprint.as_bytes().chunks(2);
    let hash = pairs.map(|pair| Ok(u8::from_str_radix(str::from_utf8(pair)?, 16)?));
    let mut hash = hash.collect::<Result<Vec<u8>>>()?;
    let hash = blob(&mut hash);
    let (by, wanted) = (CERT_FIND_SHA1_HASH, (&raw const hash).cast());
    // SAFETY: the store is open, and what is found is used only if there is something.
    let deleted = unsafe {
        let found = CertFindCertificateInStore(store, X509_ASN_ENCODING, 0, by, wanted, null());
        !found.is_null() && CertDeleteCertificateFromStore(found) != 0
    };
    check(deleted, "CertDeleteCertificateFromStore")
}

/// Writes a new self-signed certificate.
pub fn make(file: &str) -> Result<()> {
    // CN=WDRLocalTestCert, in DER.
    let mut name = *b"\x30\x1b\x31\x19\x30\x17\x06\x03\x55\x04\x03\x13\x10WDRLocalTestCert";
    let name = blob(&mut name);
    // SAFETY: the name is valid, the rest may be null, and the result is read only if there is one.
    let encoded = unsafe {
        let made =
            CertCreateSelfSignCertificate(0, &name, 0, null(), null(), null(), null(), null());
        check(!made.is_null(), "CertCreateSelfSignCertificate")?;
        slice::from_raw_parts((*made).pbCertEncoded, (*made).cbCertEncoded as usize)
    };
    Ok(fs::write(file, encoded)?)
}

fn blob(bytes: &mut [u8]) -> CRYPT_INTEGER_BLOB {
    CRYPT_INTEGER_BLOB {
        cbData: bytes.len() as u32,
        pbData: bytes.as_mut_ptr(),
    }
}
