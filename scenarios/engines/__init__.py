"""What runs a trial: live processes, virtual time or a compiled loop, over the link model."""
