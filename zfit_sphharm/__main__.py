"""``python -m zfit_sphharm`` is the same as ``zfit-sphharm``."""

from .cli import main

if __name__ == "__main__":
    raise SystemExit(main())
