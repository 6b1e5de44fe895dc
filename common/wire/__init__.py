"""What travels between the nodes, how, and what it costs."""
