"""The optimal plan as a minimum-cost flow, where that fits in memory."""
