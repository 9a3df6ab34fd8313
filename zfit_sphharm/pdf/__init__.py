"""The zfit PDFs. Importing any of them makes all of them known to zfit's JSON and HS3."""

from . import serialization as serialization
