"""What moves the baselines and is not influence: drift, bursts, trials, outages and cycles."""
