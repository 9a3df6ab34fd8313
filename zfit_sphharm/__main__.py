"""``python -m zfit_sphharm`` is the same as ``zfit-sphharm``."""

from .cli import command

if __name__ == "__main__":
    raise SystemExit(command())
