"""dask-jobqueue's jobs, with their paths quoted. It joins words with spaces, and quotes none."""

import os
import re
import shlex
import sys
from typing import Any

_NAMING_DIRECTIVE = re.compile(r"(#\S+ -[eoJN]) (.*)")
_LOOKS_LIKE_A_PATH = re.compile(r"[/~.$]")


def _word(path: str) -> str:
    """One word for the shell, in which `~` and variables such as `$TMPDIR` still expand."""
    if shlex.quote(path) == path or path == "~" or (path[0] in "'\"" and path[-1] == path[0]):
        return path
    home = "~/" * path.startswith("~/")
    return home + '"' + re.sub(r'(["\\`])', r"\\\1", path.removeprefix(home)) + '"'


def quoting(job_class: Any) -> Any:
    class Job(job_class):
        def __init__(self, *args: object, security: Any = None, **options: Any) -> None:
            # The site's `python` may be a command with arguments, such as a container's.
            python = options.get("python") or sys.executable
            options["python"] = shlex.quote(python) if os.path.exists(python) else python
            if folder := options.get("local_directory"):
                options["local_directory"] = _word(folder)
            words = [str(word) for word in options.get("worker_extra_args", ())]
            words = [
                _word(w) if _LOOKS_LIKE_A_PATH.match(w) and " -" not in w else w for w in words
            ]
            keys = security.get_tls_config_for_role("worker") if security else {}
            for key in ("ca_file", "cert", "key") if keys else ():
                words += [f"--tls-{key.replace('_', '-')}", shlex.quote(keys[key])]
            super().__init__(*args, **options | {"worker_extra_args": words})
            lines = self.job_header.splitlines()
            own = len(lines) - len(self.job_extra_directives)
            self.job_header: str = "\n".join([*map(_directive, lines[:own]), *lines[own:]])

    return Job


def _directive(line: str) -> str:
    match = _NAMING_DIRECTIVE.fullmatch(line)
    if not match or not re.search(r"[\s#'\"]", match[2]) or match[2][0] in "'\"":
        return line
    quote = "'" if '"' in match[2] else '"'
    return f"{match[1]} {quote}{match[2]}{quote}"
