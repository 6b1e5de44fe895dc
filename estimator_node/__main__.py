from common.commands import run_command
from estimator_node.cli import estimator

run_command(estimator, "python -m estimator_node")
