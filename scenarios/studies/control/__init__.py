"""`etvbf experiment control`: the cost of a control loop against its bytes, and against the loss of its inputs."""
