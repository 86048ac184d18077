"""What a trial reports: priors, estimands and the check of proportionality."""
