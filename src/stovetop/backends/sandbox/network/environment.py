"""The variables by which a slot's programs find its proxy, and a place to install in."""

from collections.abc import Sequence

from ....config.network import read_entries
from ....guest.jail.spec import PACKAGES, PROXY
from . import rules


def variables(listed: Sequence[str]) -> dict[str, str]:
    url = "http://{}:{}".format(*PROXY)
    # Few clients read a port in NO_PROXY, so `localhost` is all the slot's or all the host's.
    own = "sandbox"
    if not rules.lists_loopback(read_entries(listed)):
        own += ",localhost,127.0.0.1,::1"
    proxy = {"http_proxy": url, "https_proxy": url, "no_proxy": own}
    proxy |= {name.upper(): value for name, value in proxy.items()}
    return {**proxy, "NODE_USE_ENV_PROXY": "1", "NPM_CONFIG_PREFIX": PACKAGES}
