"""The AppArmor profile that lets one Python make user namespaces where Ubuntu restricts them."""

import hashlib
import os
import re


def profile(python: str) -> str:
    # AppArmor goes by the file that is executed, and a virtualenv's `python` only links to that.
    path = os.fsencode(os.path.realpath(python))
    pattern = re.sub(rb"[^\w /.+-]", lambda found: b"\\x%02x" % ord(found[0]), path).decode()
    return f"""\
abi <abi/4.0>,
include <tunables/global>

profile {_name(python)} "{pattern}" flags=(unconfined) {{
  userns,
}}
"""


def commands(python: str) -> str:
    """Return the shell commands that load the profile, now and at each boot."""
    file = f"/etc/apparmor.d/{_name(python)}"
    return (
        f"sudo tee {file} >/dev/null <<'END'\n{profile(python)}END\nsudo apparmor_parser -r {file}"
    )


def _name(python: str) -> str:
    return f"stovetop-{hashlib.sha256(os.fsencode(os.path.realpath(python))).hexdigest()[:8]}"
