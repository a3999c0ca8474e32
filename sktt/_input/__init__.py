"""From the user's tables, arrays and parameters to what the models take."""
