"""Studies by simulation that must pass, but take too long for CI: `make studies`."""

import tests.conftest  # noqa: F401
