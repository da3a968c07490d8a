"""Access logs to demand tables and traces."""

from nearcopy.logs.conversion import convert_logs
from nearcopy.logs.options import LogOptions
from nearcopy.logs.report import LogReport

__all__ = ["LogOptions", "LogReport", "convert_logs"]
