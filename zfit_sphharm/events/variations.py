"""What ``%SYS%`` stands for in the name of a branch, a tree, a histogram or a file."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

SYS = "%SYS%"


class Naming(NamedTuple):
    """The two values of ``%SYS%``. A name that holds it is a template.

    >>> naming = Naming("NOSYS", "JES__1up")
    >>> [naming.resolve(template, {"pt_JES__1up"}.__contains__) for template in ("pt_%SYS%", "eta_%SYS%")]
    ['pt_JES__1up', 'eta_NOSYS']
    """

    nominal: str = SYS
    variation: str = SYS

    @property
    def is_varied(self) -> bool:
        return self.variation != self.nominal

    def nominal_form(self, template: str) -> str:
        return template.replace(SYS, self.nominal)

    def varied_form(self, template: str) -> str:
        return template.replace(SYS, self.variation)

    def resolve(self, template: str, exists: Callable[[str], bool]) -> str:
        """The varied form if that exists, and else the nominal one."""
        varied, nominal = self.varied_form(template), self.nominal_form(template)
        return varied if varied != nominal and exists(varied) else nominal

    def found_in(self, template: str, names: Iterable[str]) -> set[str]:
        """The variations that turn a template, in which ``*`` stands for anything, into one of the `names`."""
        if SYS not in template:
            return set()
        first, second, *others = (re.escape(part).replace(r"\*", ".*?") for part in template.split(SYS))
        pattern = re.compile(f"{first}(?P<value>.+)" + "(?P=value)".join([second, *others]))
        values = {match["value"] for name in names if (match := pattern.fullmatch(name))}
        # To met_%SYS%, the nominal met_phi_NOSYS looks like the variation phi_NOSYS.
        return {value for value in values if value != self.nominal and not value.endswith(f"_{self.nominal}")}
