"""The time-varying baselines: drift, bursts, responses to trials, outages and cycles."""
