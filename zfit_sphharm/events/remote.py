"""Opening a ROOT file by its URL."""

from __future__ import annotations

from importlib.util import find_spec

import uproot

from .trees import UprootObject


def open_remote(url: str) -> UprootObject:
    """The open file. A fault of the address or of the server is not put down to a damaged file."""
    needs_own_client = url.startswith(("http://", "https://")) and find_spec("aiohttp") is None
    handler = {"handler": uproot.MultithreadedHTTPSource} if needs_own_client else {}
    try:
        return uproot.open({url: None}, array_cache=None, object_cache=None, **handler)
    except MemoryError:
        raise
    except ImportError as error:
        raise ImportError(f"{url}: a package for this protocol is missing ({error})") from error
    except FileNotFoundError as error:
        advice = "; a pattern is not expanded in a URL, so list the files" if "*" in url else ""
        raise FileNotFoundError(f"{url}: no such file{advice}") from error
    except Exception as error:  # Each protocol has exceptions of its own.
        reason = f"{type(error).__name__}: {error}".partition("\n")[0]
        if "not a ROOT file" in reason:
            raise OSError(f"{url}: must be a ROOT file, got another format") from error
        raise OSError(f"{url}: cannot be opened ({reason}); check the address, and your access to it") from error
