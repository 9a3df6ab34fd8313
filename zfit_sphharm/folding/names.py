"""The names of a folded density's components and inputs."""

SIGNAL, BACKGROUND = "signal", "background"
SIGNAL_FRACTION = "signal_fraction"


def yield_key(component: str) -> str:
    return f"yield_{component}"
