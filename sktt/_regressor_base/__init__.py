"""From a table and a response to a fitted surrogate, for both regressors."""
