"""What `python -m jaxmt` runs."""
