"""`etvbf watch`: a live page, served by a process of its own that subscribes to an estimator's PUB socket."""
