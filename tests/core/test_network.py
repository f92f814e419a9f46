"""Proxies and certificates, with both HTTP libraries. Every server here is on loopback."""

import asyncio
import datetime
import ipaddress
import ssl
from contextlib import asynccontextmanager

import httpx
import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from genie_mesh.agents.client import AsyncClient
from genie_mesh.core import network
from genie_mesh.core.llm.provider import ProviderFailure
from genie_mesh.core.llm.relay_client import RelayClient


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in ("http_proxy", "https_proxy", "all_proxy", "no_proxy", "ssl_cert_file", "ssl_cert_dir"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)


async def with_httpx(url):
    async with httpx.AsyncClient(**network.httpx_options(url)) as client:
        return (await client.post(url)).content


async def with_relay(url):
    client = RelayClient(url, None, "authorization")
    try:
        async with client.post(url, b"", {}) as response:
            return await response.aread()
    finally:
        await client.aclose()


both = pytest.mark.parametrize("call", [with_httpx, with_relay])


@asynccontextmanager
async def listening(name, *, socks=False, tls=None):
    """A server that answers each request with its name. As a proxy, it forwards nothing."""

    async def answer(reader, writer):
        if socks:
            await reader.readexactly((await reader.readexactly(2))[1])
            writer.write(b"\x05\x00")
            await reader.read(512)
            writer.write(b"\x05\x00\x00\x01" + bytes(6))
        await reader.readuntil(b"\r\n\r\n")
        writer.write(b"HTTP/1.1 200 OK\r\nconnection: close\r\ncontent-length: %d\r\n\r\n%b" % (len(name), name))
        await reader.read()
        writer.close()

    async with await asyncio.start_server(answer, "127.0.0.1", 0, ssl=tls) as server:
        yield f"127.0.0.1:{server.sockets[0].getsockname()[1]}"


@both
@pytest.mark.parametrize(("variable", "scheme"), [("HTTP_PROXY", "http"), ("ALL_PROXY", "socks5")])
async def test_loopback_is_direct_and_any_other_address_takes_the_proxy(monkeypatch, call, variable, scheme):
    async with listening(b"server") as server, listening(b"proxy", socks=scheme == "socks5") as proxy:
        monkeypatch.setenv(variable, f"{scheme}://{proxy}")
        assert await call(f"http://{server}/") == b"server"
        monkeypatch.setattr(network, "is_this_machine", lambda _: False)
        assert await call(f"http://{server}/") == b"proxy"
        monkeypatch.setenv("NO_PROXY", server)
        assert await call(f"http://{server}/") == b"server"


@both
async def test_a_loopback_server_is_trusted_by_ssl_cert_file_alone(monkeypatch, tmp_path, call):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(days=1)
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    certificate, pem = builder.add_extension(address, False).sign(key, hashes.SHA256()), serialization.Encoding.PEM
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (file := tmp_path / "server.pem").write_bytes(certificate.public_bytes(pem) + private)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(file)
    async with listening(b"server", tls=tls) as server:
        with pytest.raises((httpx.ConnectError, ProviderFailure)):
            await call(f"https://{server}/")
        monkeypatch.setenv("SSL_CERT_FILE", str(file))
        assert await call(f"https://{server}/") == b"server"


@pytest.mark.parametrize(
    ("variable", "value", "advice"),
    [
        ("ALL_PROXY", "socks5://me:hunter2@127.0.0.1:1", "genie-mesh[socks]"),
        ("HTTPS_PROXY", "ftp://me:hunter2@127.0.0.1:1", "must be a URL"),
        ("HTTPS_PROXY", "http://me:hunter2@127.0.0.1:port", "must be a URL"),
        ("SSL_CERT_FILE", "missing.pem", "missing.pem"),
    ],
)
def test_a_setting_that_cannot_work_is_named(monkeypatch, variable, value, advice):
    monkeypatch.setattr(network, "find_spec", lambda _: None)
    monkeypatch.setenv(variable, value)
    with pytest.raises(network.BadNetworkSetting) as caught:
        network.httpx_options("https://models.example")
    assert [word in caught.value.detail for word in (variable, advice, "hunter2")] == [True, True, False]


async def test_the_python_client_keeps_its_token_from_the_proxy(monkeypatch, serve):
    server = await serve()
    async with listening(b"proxy") as proxy:
        monkeypatch.setenv("HTTP_PROXY", f"http://{proxy}")
        token = server.token("agent")
        async with AsyncClient(server.url, token) as genie:
            with genie.run():
                assert await genie.input("Hello.") == "Hello."
