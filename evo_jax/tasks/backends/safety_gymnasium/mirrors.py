"""Translates pip's mirror settings for uv, which does not read pip's configuration."""

import configparser
import contextlib
import os
import sys
from pathlib import Path
from urllib.parse import unquote, urlparse

# For each pip option: uv's environment variable, and its separator if it takes a list.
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
    """List pip's configuration files in pip's order, in which later files override earlier ones."""
    chosen, home = os.environ.get("PIP_CONFIG_FILE"), Path.home()
    if chosen == os.devnull:
        return []
    shared = (os.environ.get("XDG_CONFIG_DIRS") or "/etc/xdg").split(os.pathsep)
    folders = [*(Path(folder, "pip") for folder in shared), Path("/etc")]
    folders.append(Path("/Library/Application Support/pip"))
    if not (chosen and Path(chosen).exists()):
        user = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
        folders += [home / ".pip", user / "pip", home / "Library/Application Support/pip"]
    files = [folder / "pip.conf" for folder in (*folders, Path(sys.prefix))]
    return [*files, Path(chosen)] if chosen else files


def _pip_options() -> dict[str, str]:
    """Read pip's options from its configuration files and then from the PIP_* variables."""
    parser = configparser.RawConfigParser()
    for file in _config_files():
        with contextlib.suppress(configparser.Error, UnicodeError):
            parser.read(file)
    pairs = [
        pair for name in ("global", "install") if name in parser for pair in parser.items(name)
    ]
    pairs += [(name[4:].lower(), v) for name, v in os.environ.items() if name.startswith("PIP_")]
    return {name.replace("_", "-"): value.strip() for name, value in pairs}


def _is_available(location: str) -> bool:
    """Return False for a missing local folder, which pip would skip but uv would fail on."""
    url = urlparse(location)
    return url.scheme not in ("", "file") or Path(unquote(url.path)).expanduser().exists()


def uv_settings() -> tuple[dict[str, str], list[str]]:
    """Return the environment variables and the command-line options for `uv pip install`.

    Variables that the user has already set take precedence over pip's settings. URLs are passed in
    variables because they may hold passwords, and anyone can list a process's arguments.
    """
    options, found = _pip_options(), {}
    for option, (variable, separator) in _VARIABLES.items():
        values = options.get(option, "").split() if separator else [options.get(option, "")]
        if option in ("extra-index-url", "find-links"):
            values = [
                location if "://" in location else str(Path(location).expanduser().absolute())
                for location in filter(_is_available, values)
            ]
        if any(values):
            found[variable] = (separator or "").join(values)
    if "UV_DEFAULT_INDEX" in os.environ:
        found.pop("UV_INDEX_URL", None)
    if "UV_EXTRA_INDEX_URL" in found:
        found["UV_INDEX_STRATEGY"] = "unsafe-best-match"  # Search all indexes, as pip does.
    offline = options.get("no-index", "").lower() in ("1", "true", "yes", "on")
    return found | dict(os.environ), ["--no-index"] if offline else []
