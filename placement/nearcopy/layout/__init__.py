"""Redundant layout: ordering units, with extra copies, so that each group is read in one short stretch."""

from nearcopy.layout.pack_reader import Pack
from nearcopy.layout.pack_writer import PackSummary, write_pack
from nearcopy.layout.planner import Layout, lay_out, spans

__all__ = ["Layout", "Pack", "PackSummary", "lay_out", "spans", "write_pack"]
