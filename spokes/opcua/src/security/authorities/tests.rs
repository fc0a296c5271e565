use std::sync::Arc;

use super::*;
use crate::security::samples::Identity;

const TRUSTED: Verdict = Verdict::Trusted(Vec::new());

fn empty() -> (tempfile::TempDir, Arc<Pki>) {
    let folder = tempfile::tempdir().unwrap();
    let pki = Pki::new(folder.path().into());
    (folder, pki)
}

fn add(pki: &Pki, role: Role, authority: &Identity) {
    let file = [authority.pem(), authority.revocation_list(2, &[])].concat();
    pki.add_authorities(role, &file).unwrap();
}

fn doubt(pki: &Pki, chain: &[u8]) -> String {
    match pki.check_chain(chain).unwrap() {
        Verdict::Unknown(Some(reason)) => reason,
        other => panic!("{other:?}"),
    }
}

#[test]
fn an_authority_vouches_only_with_its_revocation_list() {
    let ((_folder, pki), root) = (empty(), Identity::authority("root"));
    let plc = root.issue("plc", false, 30).der();
    assert_eq!(pki.check_chain(&plc).unwrap(), Verdict::Unknown(None));
    pki.add_authorities(Role::Authority, &root.der()).unwrap();
    assert!(doubt(&pki, &plc).contains("no revocation list"));
    pki.add_authorities(Role::Authority, &root.revocation_list(2, &[])).unwrap();
    assert_eq!(pki.check_chain(&plc).unwrap(), TRUSTED);
}

#[test]
fn an_issuer_completes_a_chain_and_makes_nothing_trusted() {
    let ((_folder, pki), root) = (empty(), Identity::authority("root"));
    let site = root.issue("site", true, 30);
    let plc = site.issue("plc", false, 30).der();
    add(&pki, Role::Issuer, &site);
    assert_eq!(pki.check_chain(&plc).unwrap(), Verdict::Unknown(None));
    add(&pki, Role::Authority, &root);
    assert_eq!(pki.check_chain(&plc).unwrap(), TRUSTED);
}

#[test]
fn a_site_may_be_trusted_without_the_other_sites_under_its_root() {
    let ((_folder, pki), root) = (empty(), Identity::authority("root"));
    let [site, other] = ["site", "other"].map(|name| root.issue(name, true, 30));
    add(&pki, Role::Authority, &site);
    assert_eq!(pki.check_chain(&site.issue("plc", false, 30).der()).unwrap(), TRUSTED);
    let chain = [other.issue("plc", false, 30).der(), other.der(), root.der()].concat();
    assert!(doubt(&pki, &chain).contains("no trusted authority"));
}

#[test]
fn no_authority_vouches_for_a_namesake_an_expired_certificate_or_a_devices_own_issue() {
    let ((_folder, pki), root) = (empty(), Identity::authority("root"));
    add(&pki, Role::Authority, &root);
    let (namesake, plc) = (Identity::authority("root"), root.issue("plc", false, 30));
    doubt(&pki, &[namesake.issue("plc", false, 30).der(), namesake.der()].concat());
    doubt(&pki, &[plc.issue("other", false, 30).der(), plc.der()].concat());
    assert!(doubt(&pki, &root.issue("old", false, -1).der()).contains("expired"));
}

#[test]
fn a_revocation_reaches_all_below_it_and_no_other() {
    let ((_folder, pki), root) = (empty(), Identity::authority("root"));
    let (site, beside) = (root.issue("site", true, 30), root.issue("beside", false, 30));
    let plc = site.issue("plc", false, 30).der();
    add(&pki, Role::Authority, &root);
    add(&pki, Role::Issuer, &site);
    pki.add_authorities(Role::Authority, &root.revocation_list(1, &[&site])).unwrap();
    assert!(
        matches!(pki.check_chain(&plc).unwrap(), Verdict::Revoked(why) if why.contains("root"))
    );
    assert_eq!(pki.check_chain(&beside.der()).unwrap(), TRUSTED);

    let older = pki.add_authorities(Role::Authority, &root.revocation_list(2, &[])).unwrap_err();
    assert_eq!(older.kind, ErrorKind::Conflict);
    assert!(matches!(pki.check_chain(&plc).unwrap(), Verdict::Revoked(_)));
}

#[test]
fn a_list_that_is_out_of_date_is_a_warning() {
    let ((_folder, pki), root) = (empty(), Identity::authority("root"));
    let file = [root.pem(), root.revocation_list(9, &[])].concat();
    pki.add_authorities(Role::Authority, &file).unwrap();
    let verdict = pki.check_chain(&root.issue("plc", false, 30).der()).unwrap();
    assert!(matches!(verdict, Verdict::Trusted(warnings) if warnings[0].contains("expired")));
}

#[test]
fn a_file_with_one_fault_adds_nothing() {
    let ((_folder, pki), root) = (empty(), Identity::authority("root"));
    let faults = [
        (root.issue("plc", false, 30).pem(), "not a certificate authority"),
        (Identity::authority("root").revocation_list(1, &[]), "no known authority has signed"),
        (b"-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----".into(), "neither"),
    ];
    for (fault, cause) in faults {
        let error = pki.add_authorities(Role::Authority, &[root.pem(), fault].concat());
        assert!(error.unwrap_err().detail.contains(cause), "{cause}");
    }
    assert_eq!(pki.authorities().unwrap(), []);
}

#[test]
fn a_damaged_list_is_never_taken_for_an_empty_one() {
    let ((folder, pki), root) = (empty(), Identity::authority("root"));
    add(&pki, Role::Authority, &root);
    std::fs::write(folder.path().join("revocations/new.crl"), "cut short").unwrap();
    let error = pki.check_chain(&root.issue("plc", false, 30).der()).unwrap_err();
    assert!(error.detail.contains("new.crl is not a revocation list"));
}
