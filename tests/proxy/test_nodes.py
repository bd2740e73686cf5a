import asyncio
import socket
import ssl
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sidecar.cluster.credentials import client_context
from sidecar.config.settings import Settings
from sidecar.proxy.nodes import Pool, Unreachable


async def test_an_address_that_drops_packets_is_passed_over(monkeypatch):
    """A port drops them once its backlog is full."""
    with (
        socket.create_server(("127.0.0.1", 0), backlog=0) as silent,
        socket.create_connection(silent.getsockname()),
        socket.create_server(("127.0.0.1", 0)) as live,
    ):
        found = [(socket.AF_INET, socket.SOCK_STREAM, 6, "", each.getsockname()) for each in (silent, live)]
        monkeypatch.setattr(socket, "getaddrinfo", lambda *_: found)
        (await Pool("http://localhost:9200", None).connect(5)).end()
        live.setblocking(False)
        live.accept()[0].close()


def certificate(name, key, signer, extension):
    def named(text):
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

    now, day = datetime.now(UTC), timedelta(days=1)
    builder = x509.CertificateBuilder(
        named("authority"), named(name), key.public_key(), x509.random_serial_number(), now - day, now + day
    )
    builder = builder.add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
    builder = builder.add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False)
    signed = builder.add_extension(extension, critical=True).sign(signer, hashes.SHA256())
    return signed.public_bytes(serialization.Encoding.PEM)


async def test_an_authority_without_key_usage_is_trusted_and_the_name_is_still_checked(tmp_path, monkeypatch):
    own, node = (ec.generate_private_key(ec.SECP256R1()) for _ in range(2))
    (tmp_path / "ca").write_bytes(certificate("authority", own, own, x509.BasicConstraints(True, None)))
    (tmp_path / "node").write_bytes(
        certificate("node", node, own, x509.SubjectAlternativeName([x509.DNSName("localhost")]))
        + node.private_bytes(
            serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
    )
    usual, serving = ssl.create_default_context, ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    serving.load_cert_chain(tmp_path / "node")

    def as_from_python_3_13(**options):
        context = usual(**options)
        context.verify_flags |= ssl.VERIFY_X509_STRICT
        return context

    monkeypatch.setattr(ssl, "create_default_context", as_from_python_3_13)
    async with await asyncio.start_server(lambda _, writer: writer.close(), "127.0.0.1", 0, ssl=serving) as server:
        url = f"https://localhost:{server.sockets[0].getsockname()[1]}"
        tls = client_context(Settings(upstream={"urls": [url], "ca_file": tmp_path / "ca"}), as_itself=True)
        (await Pool(url, tls).connect(5)).end()
        with pytest.raises(Unreachable) as refused:
            await Pool(url.replace("localhost", "127.0.0.1"), tls).connect(5)
        assert "mismatch" in str(refused.value.__cause__)
