"""The train's limit of infinite rank: a Gaussian process whose kernel is a product."""
