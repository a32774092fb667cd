"""Downloads a file from the first mirror that has it, resumes interrupted transfers, and verifies the checksum.

torchvision's own downloader has no time limit, never retries, and starts again from the first byte.
"""

import concurrent.futures
import hashlib
import http.client
import re
import sys
import threading
import time
import urllib.error
import urllib.parse
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from filelock import FileLock

from thalweg.trainables.data.cache import cache_root

# Seconds to wait for a response. The shorter limit applies while no mirror has answered, as there may be no network.
RESPONSE_SECONDS, SHORT_RESPONSE_SECONDS = 8.0, 3.0
STALL_SECONDS = 30.0
# Seconds between rounds over the mirrors. The backoff restarts whenever the download makes progress.
PAUSES = (0.5, 1.0, 2.0, 4.0, 8.0, 15.0)
LOG_LINE_SECONDS = 10.0
_CHUNK = 2**16
_RETRY_STATUSES = (408, 429, 500, 502, 503, 504)


class Remote(NamedTuple):
    """A file's URLs and checksum."""

    urls: list[str]  # mirrors, in the order to try them
    checksum: str  # MD5 or SHA-256


class _Unreachable(OSError):
    """The server did not respond."""


class _Transient(OSError):
    """The server responded, and a retry may succeed."""


class _Permanent(OSError):
    """The server does not have the file, or has a different one."""


class _Progress:
    """One line that is rewritten on a terminal, and a line now and then in a log."""

    def __init__(self, start: int, total: int | None) -> None:
        self._start, self._total = start, total
        self._began = self._shown = time.monotonic()
        self._live = sys.stderr.isatty()

    def show(self, size: int, last: bool = False) -> None:
        now = time.monotonic()
        if not last and now - self._shown < (0.2 if self._live else LOG_LINE_SECONDS):
            return
        self._shown = now
        rate = (size - self._start) / max(now - self._began, 1e-3)
        whole = f" of {self._total / 1e6:.1f} MB ({size / self._total:.0%})" if self._total else " MB"
        left = f", {(self._total - size) / rate:.0f} s left" if self._total and rate and not last else ""
        line = f"  {size / 1e6:.1f}{whole}, {rate / 1e6:.2f} MB/s{left}"
        print(f"\r{line:70}" if self._live else line, end="" if self._live and not last else "\n", file=sys.stderr)


def partial_of(target: Path) -> Path:
    """The file that holds the bytes received so far. It is kept between runs."""
    return target.with_name(f"{target.name}.part")


def _size(path: Path) -> int:
    return path.stat().st_size if path.exists() else 0


def _connect(url: str, start: int, timeout: float) -> Any:
    """The response, or None if the file ends before `start`."""
    request = urllib.request.Request(url, headers={"Range": f"bytes={start}-"} if start else {})
    # urlopen's timeout does not cover looking up the name, which can take a minute without a network.
    answer: concurrent.futures.Future[Any] = concurrent.futures.Future()

    def attempt() -> None:
        try:
            answer.set_result(urllib.request.urlopen(request, timeout=STALL_SECONDS))
        except Exception as error:
            answer.set_exception(error)

    threading.Thread(target=attempt, daemon=True).start()
    try:
        return answer.result(timeout)
    except concurrent.futures.TimeoutError:
        raise _Unreachable(f"no answer in {timeout:.0f} s") from None
    except urllib.error.HTTPError as error:
        error.close()
        if error.code == 416 and start:
            return None
        raise (_Transient if error.code in _RETRY_STATUSES else _Permanent)(str(error)) from None
    except urllib.error.URLError as error:
        kind = _Transient if isinstance(error.reason, ConnectionResetError) else _Unreachable
        raise kind(str(error.reason)) from None
    except (OSError, http.client.HTTPException) as error:
        raise _Transient(repr(error)) from None


def _chunks(response: Any) -> Iterator[bytes]:
    """Yields the body. Converts network errors, to distinguish them from disk errors, which are not retried."""
    try:
        while chunk := response.read1(_CHUNK):
            yield chunk
    except (OSError, http.client.HTTPException) as error:
        raise _Transient(f"the transfer broke off: {error}") from None


def _receive(url: str, response: Any, draft: Path) -> int:
    """Writes the response to `draft` and returns its start offset, which is 0 if the server ignores ranges."""
    stated = re.match(r"bytes (\d+)-\d+/(\d*)", response.headers.get("Content-Range", ""))
    start = int(stated[1]) if stated else 0
    if start > _size(draft):
        raise _Permanent("it sent another part than the one asked for")
    total = int(stated[2]) if stated and stated[2] else response.length and start + response.length
    print(f"Downloading {url}" + f" from {start / 1e6:.1f} MB on" * bool(start), file=sys.stderr)
    draft.parent.mkdir(parents=True, exist_ok=True)
    progress, size = _Progress(start, total), start
    try:
        with draft.open("ab") as file:
            file.truncate(start)
            for chunk in _chunks(response):
                size += file.write(chunk)
                progress.show(size)
    finally:
        progress.show(size, last=True)
    if total and size < total:
        raise _Transient(f"the transfer broke off after {size} of {total} bytes")
    return start


def _has_checksum(path: Path, checksum: str) -> bool:
    digest = hashlib.new("md5" if len(checksum) == 32 else "sha256", usedforsecurity=False)
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            digest.update(chunk)
    return digest.hexdigest() == checksum


def _fetch(url: str, draft: Path, checksum: str, timeout: float) -> None:
    start = _size(draft)
    if response := _connect(url, start, timeout):
        with response:
            start = _receive(url, response, draft)
    if not _has_checksum(draft, checksum):
        draft.unlink()
        # After a resume, the earlier bytes may be the corrupt ones.
        raise (_Transient if start else _Permanent)("it arrived with the wrong checksum")


def _complete(remote: Remote, draft: Path) -> None:
    mirrors, errors = list(remote.urls), dict[str, OSError]()
    furthest, pauses, should_retry = _size(draft), iter(PAUSES), False
    while True:
        for url in list(mirrors):
            offline = bool(errors) and all(isinstance(error, _Unreachable) for error in errors.values())
            try:
                return _fetch(url, draft, remote.checksum, SHORT_RESPONSE_SECONDS if offline else RESPONSE_SECONDS)
            except (_Unreachable, _Transient, _Permanent) as error:
                errors[url] = error
            if isinstance(errors[url], _Permanent):
                mirrors.remove(url)
            should_retry |= isinstance(errors[url], _Transient)
            if _size(draft) > furthest:
                furthest, pauses = _size(draft), iter(PAUSES)
        causes = "; ".join(f"{urllib.parse.urlsplit(url).netloc}: {error}" for url, error in errors.items())
        if not (mirrors and should_retry) or (pause := next(pauses, None)) is None:
            raise OSError(causes)
        print(f"Trying again in {pause:g} s ({causes}).", file=sys.stderr)
        time.sleep(pause)


def download(remote: Remote, target: Path) -> None:
    """Downloads `target` and verifies its checksum. On failure, raises OSError listing each mirror's error."""
    cache_root().mkdir(parents=True, exist_ok=True)
    with FileLock(cache_root() / f"download-{remote.checksum}.lock"):  # runs that start together share one transfer
        if not target.exists():
            _complete(remote, partial_of(target))
            partial_of(target).replace(target)
