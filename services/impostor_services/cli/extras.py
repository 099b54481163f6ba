"""The commands that need one of the package's extras."""

import shlex
import sys
from importlib.util import find_spec

from impostor.errors import InputError

_MODULES = {"evaluate": ["xgboost"], "bench": ["matplotlib", "networkx", "pandas"]}


def need_extra(name: str) -> None:
    if not all(map(find_spec, _MODULES[name])):
        # This interpreter has the package, so pip adds only the extra, and needs no checkout.
        command = shlex.join([sys.executable, "-m", "pip", "install", f"impostor-proxy[{name}]"])
        raise InputError(f"this command needs an extra: {command}")
