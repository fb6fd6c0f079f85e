"""Measure a defence against an attack, for any kind of input."""

from .defence import Defence, DefenceFactory
from .false_positives import FalsePositives, measure_false_positives
from .gate import BudgetExhausted, Gate
from .harness import evaluate
from .metrics import Result
from .plots import plot_results, plot_traces
from .report import print_table, write_json_lines
from .runs import InstanceResult, Outcome, Run, Trace
from .scenario import Domain, Instance, Scenario

__all__ = [
    "BudgetExhausted",
    "Defence",
    "DefenceFactory",
    "Domain",
    "FalsePositives",
    "Gate",
    "Instance",
    "InstanceResult",
    "Outcome",
    "Result",
    "Run",
    "Scenario",
    "Trace",
    "evaluate",
    "measure_false_positives",
    "plot_results",
    "plot_traces",
    "print_table",
    "write_json_lines",
]
