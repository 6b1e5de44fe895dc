from common.commands import run_command
from sensor_node.cli import sensor

run_command(sensor, "python -m sensor_node")
