"""`etvbf paper`: the experiments of the paper's Simulations section, and a verdict on each of its claims."""
