"""The import paths of earlier releases, as aliases of today's modules."""

import sys
from importlib import import_module

_ALIASES = {
    # Release 0.1.0 had these two folders without an underscore.
    "estimators": "_estimators",
    "estimators._cof": "_estimators.paper",
    "estimators._likelihood": "_estimators.likelihood",
    "losses": "_paper",
    "losses._likelihood": "_fitting.log_likelihood",
}
for _old, _new in _ALIASES.items():
    sys.modules[f"skdecompound.{_old}"] = import_module(f"skdecompound.{_new}")

estimators = sys.modules["skdecompound.estimators"]
losses = sys.modules["skdecompound.losses"]
