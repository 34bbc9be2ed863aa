"""How a phone reaches this machine: an address, a certificate, and a code to scan."""

import datetime
import io
import ipaddress
import socket
import ssl
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import psutil
import qrcode
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from gyroless_ros.core.errors import GyrolessError
from gyroless_ros.io.output import safe_output

_LIKELY_INTERFACES = ("wl", "en", "eth", "usb")  # bridges, containers and VPNs come after these
_VALIDITY = datetime.timedelta(days=365)
_DAY = datetime.timedelta(days=1)
_BLACK_ON_WHITE, _PLAIN = "\x1b[30;107m", "\x1b[0m"


def lan_addresses() -> list[str]:
    """This machine's IPv4 addresses, the likeliest to reach a phone first. Nothing is sent."""
    running = {name for name, state in psutil.net_if_stats().items() if state.isup}
    return ranked(
        (name, entry.address)
        for name, entries in psutil.net_if_addrs().items()
        for entry in entries
        if name in running and entry.family == socket.AF_INET
    )


def ranked(interfaces: Iterable[tuple[str, str]]) -> list[str]:
    """The addresses that another device could use, out of pairs of a name and an address."""
    usable = [
        ([not name.startswith(prefix) for prefix in _LIKELY_INTERFACES], address)
        for name, address in interfaces
        if not address.startswith(("127.", "169.254."))
    ]
    return [address for _, address in sorted(usable)]


def choose_host(host: str, https: bool) -> tuple[str, str]:
    """The address to listen on, and the one to put in the URL."""
    if not https:
        if host not in ("", "localhost", "127.0.0.1"):
            raise GyrolessError(
                f"without HTTPS, browsers allow camera access on localhost only, not on {host}; "
                "leave out host:= and use adb reverse, or leave HTTPS on"
            )
        return "127.0.0.1", "localhost"
    if host not in ("", "0.0.0.0"):
        return host, host
    if not (found := lan_addresses()):
        raise GyrolessError(
            "this machine is on no network; join the phone's network, or use a USB cable with "
            "https:=false and adb reverse"
        )
    return host or found[0], found[0]


def tls_context(certificate: Path, key: Path | None = None) -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(certificate, key, password=lambda: b"")  # never prompt
    except OSError as error:
        raise GyrolessError(
            f"cannot use the certificate {certificate} ({error.strerror}); give PEM files as "
            "certificate:= and key:=, the key without a password"
        ) from None
    return context


def own_certificate(folder: Path, host: str) -> Path:
    """A self-signed certificate with its key. It is kept, so that a phone warns only once."""
    path = folder / f"certificate-{host.replace(':', '_')}.pem"
    now = datetime.datetime.now(datetime.timezone.utc)
    with suppress(OSError, ValueError):
        kept = x509.load_pem_x509_certificate(path.read_bytes())
        end = getattr(kept, "not_valid_after_utc", None) or kept.not_valid_after
        if end.replace(tzinfo=now.tzinfo) > now + _DAY:
            return path
    with safe_output(path) as temporary:
        temporary.touch(0o600)
        temporary.write_bytes(_self_signed(host, now))
    return path


def _self_signed(host: str, now: datetime.datetime) -> bytes:
    key = ec.generate_private_key(ec.SECP256R1())
    name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, "gyroless_ros phone bridge")])
    try:
        subject: x509.GeneralName = x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        subject = x509.DNSName(host.encode("ascii", "replace").decode())
    certificate = (
        x509.CertificateBuilder()
        .subject_name(name)
        .issuer_name(name)
        .public_key(key.public_key())
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _DAY)
        .not_valid_after(now + _VALIDITY)
        .add_extension(x509.SubjectAlternativeName([subject]), critical=False)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    return certificate.public_bytes(pem) + secret


def qr_code(text: str) -> str:
    """Draws a QR code for a terminal, in black on white so that it scans with any theme."""
    code, drawing = qrcode.QRCode(error_correction=qrcode.ERROR_CORRECT_L), io.StringIO()
    code.add_data(text)
    code.print_ascii(drawing)
    lines = drawing.getvalue().replace("\xa0", " ").splitlines()
    return "\n".join(f"{_BLACK_ON_WHITE}{line}{_PLAIN}" for line in lines)
