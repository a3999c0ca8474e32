"""Writing models to files, and opening those of every format."""
