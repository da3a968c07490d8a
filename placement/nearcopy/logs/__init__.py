"""Access logs to demand tables and traces."""

from nearcopy.logs.conversion import LogReport, convert_logs
from nearcopy.logs.options import LogOptions

__all__ = ["LogOptions", "LogReport", "convert_logs"]
