"""The choices that a run makes once, on a sample: the set-up, the bins and the weights."""
