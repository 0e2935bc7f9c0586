"""Asking a server politely, and only once for each thing."""

from __future__ import annotations

import hashlib
import http.client
import re
import tempfile
import threading
import urllib.error
import urllib.request
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from ... import __version__
from ..._errors import IdekfError, one_line

AGENT = f"idekf_ros/{__version__}"
ATTEMPTS, TIMEOUT = 5, 30
_FIRST_WAIT, _LONGEST_WAIT = 0.5, 120.0  # seconds
_ABSENT, _PASSING = (204, 404, 410), (408, 429, 500, 502, 503, 504)
_LARGEST = 64 * 2**20
T = TypeVar("T")


def shown(url: str) -> str:
    """Without the parts that may hold a key."""
    return re.sub(r"//[^/]*@", "//", url.partition("?")[0])


def query_of(url: str) -> dict[str, str]:
    return {name.upper(): value for name, value in parse_qsl(urlsplit(url).query)}


def with_query(url: str, **values: object) -> str:
    """With these in place of any of the same names; None takes one away."""
    kept = [pair for pair in parse_qsl(urlsplit(url).query, True) if pair[0].upper() not in values]
    pairs = kept + [(name, str(value)) for name, value in values.items() if value is not None]
    return f"{url.partition('?')[0]}?{urlencode(pairs, safe=',:/', quote_via=quote)}"


def require_http(url: str) -> None:
    if not re.match(r"(?i)https?://([^][/]+|\[[\da-f:]+\](:\d+)?)([/?]|$)", url):
        raise IdekfError(f"'{shown(url)[:80]}' is no http or https address; a local file needs no fetching")


class RefusedError(IdekfError):
    """The server is up, but does not give this one thing."""

    def __init__(self, text: str, status: int) -> None:
        super().__init__(text)
        self.status = status


class Client:
    """Threads may share it. When the server asks one of them to wait, all do."""

    def __init__(self, cache: Path) -> None:
        self._cache, self._turn, self._stopped = cache, threading.Lock(), threading.Event()
        cache.mkdir(parents=True, exist_ok=True)

    def stop(self) -> None:
        """End all waiting, and ask for nothing more."""
        self._stopped.set()

    def cached(self, key: str, make: Callable[[], bytes | None], decode: Callable[[bytes], T]) -> T | None:
        """What `decode` refuses is not kept, and is fetched again if it was."""
        path = self._cache / hashlib.sha256(key.encode()).hexdigest()
        if path.is_file():
            try:
                return decode(path.read_bytes())
            except (IdekfError, ValueError, EOFError):
                path.unlink()
        if not (data := make()):
            return None
        result = decode(data)
        with tempfile.NamedTemporaryFile(dir=self._cache, prefix=".", delete=False) as file:
            file.write(data)
        Path(file.name).replace(path)
        return result

    def get(self, url: str, most: int | None = None, attempts: int = ATTEMPTS) -> bytes | None:
        """None if there is no such thing. With `most`, only so many bytes of it."""
        require_http(url)
        request = urllib.request.Request(quote(url, "%/:?&=@,;+~*!$'()[]"), headers={"User-Agent": AGENT})
        for attempt in range(attempts):
            wait, status = _FIRST_WAIT * 2**attempt, 0
            with self._turn:
                if self._stopped.is_set():
                    raise IdekfError("was called off")
            try:
                return _download(request, most)
            except urllib.error.HTTPError as error:
                with error:
                    problem, asked = f"HTTP {error.code} {error.reason}", error.headers.get("Retry-After", "")
                if error.code in _ABSENT:
                    return None
                if error.code not in _PASSING:
                    advice = "its key and its terms" if error.code in (401, 403) else "the address"
                    raise RefusedError(f"answers {problem}; check {advice}", error.code) from None
                wait, status = max(wait, float(asked) if asked.isdecimal() else 0.0), error.code
            except (http.client.InvalidURL, ValueError):
                raise IdekfError("is no valid address; check it") from None
            except (OSError, http.client.HTTPException) as error:
                problem = one_line(getattr(error, "reason", error))
            if wait > _LONGEST_WAIT or attempt == attempts - 1:
                break
            with self._turn:
                self._stopped.wait(wait)
        text = f"does not answer ({problem}); try again later, as what has come so far is kept"
        raise RefusedError(text, status) if status == 500 else IdekfError(text)


def _download(request: urllib.request.Request, most: int | None) -> bytes:
    with urllib.request.urlopen(request, timeout=TIMEOUT) as response:
        data: bytes = response.read(most or _LARGEST)
        if not most and len(data) == _LARGEST:
            raise IdekfError(f"sends more than {_LARGEST // 2**20} MB at once; is it the address of a map service?")
        if not most and response.length:
            raise ConnectionError("the answer was cut short")
        if most or response.headers.get("Content-Encoding") != "gzip":
            return data
    try:
        return zlib.decompressobj(zlib.MAX_WBITS | 16).decompress(data, _LARGEST)
    except zlib.error:
        raise ConnectionError("the answer was damaged") from None
