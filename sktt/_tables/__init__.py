"""What the two regressors of parameter tables share."""
