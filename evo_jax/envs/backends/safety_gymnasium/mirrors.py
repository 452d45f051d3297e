"""Passes pip's mirror settings on to uv, which reads none of them."""

import configparser
import contextlib
import os
import sys
from pathlib import Path
from urllib.parse import unquote, urlparse

# Each of pip's options, with uv's variable for it and the separator of that variable's lists.
_VARIABLES = {
    "index-url": ("UV_INDEX_URL", None),
    "extra-index-url": ("UV_EXTRA_INDEX_URL", " "),
    "find-links": ("UV_FIND_LINKS", ","),
    "trusted-host": ("UV_INSECURE_HOST", " "),
    "cert": ("SSL_CERT_FILE", None),
    "client-cert": ("SSL_CLIENT_CERT", None),
    "proxy": ("ALL_PROXY", None),
}


def _config_files() -> list[Path]:
    """In pip's order, in which a later file overrides an earlier one."""
    chosen, home = os.environ.get("PIP_CONFIG_FILE"), Path.home()
    if chosen == os.devnull:
        return []
    shared = (os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(os.pathsep)
    folders = [*(Path(folder, "pip") for folder in shared), Path("/etc")]
    folders.append(Path("/Library/Application Support/pip"))
    if not (chosen and Path(chosen).exists()):
        own = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
        folders += [home / ".pip", own / "pip", home / "Library/Application Support/pip"]
    files = [folder / "pip.conf" for folder in (*folders, Path(sys.prefix))]
    return [*files, Path(chosen)] if chosen else files


def _pip_options() -> dict[str, str]:
    parser = configparser.RawConfigParser()
    for file in _config_files():
        with contextlib.suppress(configparser.Error, UnicodeError):
            parser.read(file)
    pairs = [
        pair for name in ("global", "install") if name in parser for pair in parser.items(name)
    ]
    pairs += [(name[4:].lower(), v) for name, v in os.environ.items() if name.startswith("PIP_")]
    return {name.replace("_", "-"): value.strip() for name, value in pairs}


def _is_there(place: str) -> bool:
    """Pip passes over a local folder that is missing, where uv would stop."""
    url = urlparse(place)
    return url.scheme not in ("", "file") or Path(unquote(url.path)).expanduser().exists()


def uv_settings() -> tuple[dict[str, str], list[str]]:
    """Environment variables and options for `uv pip install`. The user's own for uv come first.

    Addresses go in variables: they may hold passwords, and anyone can list a process's arguments.
    """
    options, found = _pip_options(), {}
    for option, (variable, separator) in _VARIABLES.items():
        values = options.get(option, "").split() if separator else [options.get(option, "")]
        if option in ("extra-index-url", "find-links"):
            values = [
                place if "://" in place else str(Path(place).expanduser().absolute())
                for place in filter(_is_there, values)
            ]
        if any(values):
            found[variable] = (separator or "").join(values)
    if "UV_DEFAULT_INDEX" in os.environ:
        found.pop("UV_INDEX_URL", None)
    if "UV_EXTRA_INDEX_URL" in found:
        found["UV_INDEX_STRATEGY"] = "unsafe-best-match"  # As pip chooses among several.
    offline = options.get("no-index", "").lower() in ("1", "true", "yes", "on")
    return found | dict(os.environ), ["--no-index"] * offline
