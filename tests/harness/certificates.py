"""Makes throw-away certificates."""

import hashlib
import ipaddress
import ssl
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import padding, rsa
from cryptography.hazmat.primitives.serialization import pkcs12
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID


class Identity:
    """A key and its certificate, as files in a folder. It is self-signed unless it has an issuer."""

    def __init__(
        self,
        folder,
        name,
        hosts=("127.0.0.1",),
        uri="urn:freeopcua:python:server",
        issuer=None,
        authority=False,
    ):
        self.uri = uri
        self.key = rsa.generate_private_key(65537, 2048)
        self.subject = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])
        names = [
            x509.IPAddress(ipaddress.ip_address(host)) if host[0].isdigit() else x509.DNSName(host)
            for host in hosts
        ]
        usage = x509.KeyUsage(True, True, True, True, False, authority or not issuer, authority, False, False)
        now, signer = datetime.now(UTC), issuer or self
        certificate = (
            x509.CertificateBuilder(
                signer.subject, self.subject, self.key.public_key(), x509.random_serial_number()
            )
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=30))
            .add_extension(x509.SubjectAlternativeName([x509.UniformResourceIdentifier(uri), *names]), False)
            .add_extension(x509.BasicConstraints(authority, None), True)
            .add_extension(usage, True)
            .add_extension(
                x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH]),
                False,
            )
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(self.key.public_key()), False)
            .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.key.public_key()), False)
            .sign(signer.key, hashes.SHA256())
        )
        self.der, self.pem, self.key_file = (
            folder / f"{name}{ending}" for ending in (".der", ".pem", "-key.pem")
        )
        self.der.write_bytes(certificate.public_bytes(serialization.Encoding.DER))
        self.pem.write_bytes(certificate.public_bytes(serialization.Encoding.PEM))
        self.key_file.write_bytes(
            self.key.private_bytes(
                serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
            )
        )
        self.thumbprint = hashlib.sha1(self.der.read_bytes()).hexdigest()

    def revocation_list(self, *revoked):
        """Writes a new revocation list in PEM, and returns its file."""
        now = datetime.now(UTC) - timedelta(seconds=1 if revoked else 60)
        made = x509.CertificateRevocationListBuilder(self.subject, now, now + timedelta(days=30))
        for identity in revoked:
            serial = x509.load_pem_x509_certificate(identity.pem.read_bytes()).serial_number
            made = made.add_revoked_certificate(x509.RevokedCertificateBuilder(serial, now).build())
        file = self.pem.with_suffix(".crl")
        file.write_bytes(made.sign(self.key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM))
        return file

    def spell_out_defaults(self):
        """Writes critical=FALSE into a self-signed certificate, which strict DER leaves out."""
        der = self.der.read_bytes()
        signed = x509.load_der_x509_certificate(der).tbs_certificate_bytes
        critical = bytes.fromhex("0603551d130101")
        changed = signed.replace(critical + b"\xff", critical + b"\0")
        assert changed != signed
        signature = self.key.sign(changed, padding.PKCS1v15(), hashes.SHA256())
        self.der.write_bytes(der.replace(signed, changed)[: -len(signature)] + signature)
        self.thumbprint = hashlib.sha1(self.der.read_bytes()).hexdigest()

    def pkcs12(self, password):
        certificate = x509.load_pem_x509_certificate(self.pem.read_bytes())
        file, lock = self.pem.with_suffix(".p12"), serialization.BestAvailableEncryption(password.encode())
        file.write_bytes(pkcs12.serialize_key_and_certificates(b"own", self.key, certificate, None, lock))
        return file

    def trusted_by(self, client=None):
        """Returns the TLS settings of a client that trusts this authority."""
        context = ssl.create_default_context(cafile=self.pem)
        context.verify_flags &= ~ssl.VERIFY_X509_STRICT
        if client:
            context.load_cert_chain(client.pem, client.key_file)
        return context

    def for_plant(self):
        return {"certificate": self.der, "key": self.key_file}

    def for_open62541(self):
        return self.for_plant() | {"uri": self.uri}


def cloud(folder):
    """Makes an authority with a server and a client, and a stranger that has an authority of its own."""
    authority, foreign = (Identity(folder, name, authority=True) for name in ("authority", "foreign"))
    server, client = (Identity(folder, name, issuer=authority) for name in ("server", "client"))
    stranger = Identity(folder, "stranger", issuer=foreign)
    return SimpleNamespace(
        authority=authority, foreign=foreign, server=server, client=client, stranger=stranger
    )
