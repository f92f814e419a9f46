"""Chooses the proxy and the trusted certificates for an outgoing call. Every HTTP client gets both from here."""

import ipaddress
import os
import ssl
import urllib.request
from functools import cache
from importlib.util import find_spec
from typing import Any
from urllib.parse import urlsplit

from genie_mesh.core.errors import InvalidInput

_SOCKS_SCHEMES = ("socks5", "socks5h")
_SOCKS_PACKAGES = ("socksio", "aiohttp_socks")


class BadNetworkSetting(InvalidInput):
    """A proxy or certificate variable of the environment cannot be used."""


def httpx_options(url: str) -> dict[str, Any]:
    """Return the arguments for a client of `httpx` or `httpx2` that calls this address."""
    proxy = proxy_for(url)
    return {"trust_env": False, "proxy": proxy, "verify": ssl_context_for(url, proxy)}


def proxy_for(url: str) -> str | None:
    """Return the proxy that the environment names. Loopback is always direct, or its tokens would go to the proxy."""
    address = urlsplit(url)
    if is_this_machine(address.hostname):
        return None
    proxies = urllib.request.getproxies()
    scheme = address.scheme if address.scheme in proxies else "all"
    port = address.port or (443 if address.scheme == "https" else 80)
    if not (proxy := proxies.get(scheme)) or urllib.request.proxy_bypass(f"{address.hostname}:{port}"):
        return None
    return _usable(proxy if "://" in proxy else f"http://{proxy}", f"{scheme.upper()}_PROXY")


def ssl_context_for(url: str, proxy: str | None) -> ssl.SSLContext:
    if not any(urlsplit(each or "").scheme == "https" for each in (url, proxy)):
        # Certificates are slow to load, and this context is never used. It trusts nobody.
        return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    return _trusting(os.environ.get("SSL_CERT_FILE") or None, os.environ.get("SSL_CERT_DIR") or None)


def is_socks(proxy: str) -> bool:
    return urlsplit(proxy).scheme in _SOCKS_SCHEMES


def is_this_machine(host: str | None) -> bool:
    if host is None or host.rstrip(".") == "localhost":
        return True
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        return False
    address = getattr(address, "ipv4_mapped", None) or address
    return address.is_loopback or address.is_unspecified


def _usable(proxy: str, variable: str) -> str:
    """Return the proxy's URL, or raise if it cannot be used. Errors omit the URL, which may hold a password."""
    try:
        parts = urlsplit(proxy)
        is_valid = parts.scheme in ("http", "https", *_SOCKS_SCHEMES) and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid:
        raise BadNetworkSetting(f"{variable} must be a URL that starts with http://, https:// or socks5://.")
    if is_socks(proxy) and not all(map(find_spec, _SOCKS_PACKAGES)):
        raise BadNetworkSetting(f"{variable} names a SOCKS proxy. Install genie-mesh[socks], or set NO_PROXY.")
    return proxy


@cache
def _trusting(file: str | None, folder: str | None) -> ssl.SSLContext:
    try:
        context = ssl.create_default_context(cafile=file, capath=folder)
    except OSError as error:
        raise BadNetworkSetting(f"SSL_CERT_FILE names {file}, which cannot be read as certificates: {error}") from None
    if not (file or folder):
        import certifi

        # Some systems have no store of their own.
        context.load_verify_locations(certifi.where())
    return context
