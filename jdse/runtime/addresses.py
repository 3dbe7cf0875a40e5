"""The `HOST:PORT` addresses of a cluster."""

import re
import socket
from typing import NamedTuple

from jdse.errors import InputError

_FORM = re.compile(r"(?:\[([0-9A-Fa-f:.]+)\]|([\w.-]+)):(\d{1,5})", re.ASCII)


class Address(NamedTuple):
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, what: str) -> "Address":
        match = _FORM.fullmatch(str(text))
        if not match or not 0 < int(match[3]) < 2**16:
            raise InputError(f"{what} must be HOST:PORT, with a port from 1 to 65535, not {text!r}")
        return cls(match[1] or match[2], int(match[3]))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def reached_from(self) -> str:
        """This machine's own address on the way there. Connecting a UDP socket sends nothing."""
        try:
            with socket.socket(self._family(), socket.SOCK_DGRAM) as probe:
                probe.connect(self)
                return probe.getsockname()[0]
        except (OSError, UnicodeError) as error:
            raise InputError(f"{self}: this machine finds no way there ({error})") from error

    def require_free(self) -> None:
        try:
            socket.create_server(self, family=self._family()).close()
        except (OSError, UnicodeError) as error:
            raise InputError(f"{self}: process 0 cannot listen here ({error})") from error

    def _family(self) -> socket.AddressFamily:
        """IPv4, if the host has both kinds of address."""
        return min(family for family, *_ in socket.getaddrinfo(*self))
