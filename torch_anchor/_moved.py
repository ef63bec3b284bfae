"""The modules by which pickles of release 1 name their classes."""

import sys

_MODULES = (
    *("_adam", "_base", "_batchnorm", "_certificates", "_eag", "_feg"),
    *("_options", "_popov", "_sequences", "_solve", "_vectors"),
)

# All that they held for a pickle is public, so the package itself can stand in for each.
sys.modules.update({f"{__package__}.{name}": sys.modules[__package__] for name in _MODULES})
