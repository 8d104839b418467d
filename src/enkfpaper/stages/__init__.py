"""The stages of an experiment, as functions between datasets: truth, observations, run, scores."""
