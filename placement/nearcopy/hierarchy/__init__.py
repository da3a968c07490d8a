"""Cache placement: which node holds which object, and how near to optimal that is."""

from nearcopy.hierarchy.inspection.validity_and_cost import check, cost, egress
from nearcopy.hierarchy.planner import evaluate, independent_plan, plan
from nearcopy.hierarchy.result import Evaluation, PlanResult

__all__ = ["Evaluation", "PlanResult", "check", "cost", "egress", "evaluate", "independent_plan", "plan"]
