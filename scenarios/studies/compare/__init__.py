"""`etvbf compare`: error against bytes for each way of sending, and which to choose."""
