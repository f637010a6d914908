"""A sounding into a fix: two likelihoods, with one search, one verdict and one error budget."""
