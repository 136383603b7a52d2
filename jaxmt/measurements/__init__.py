"""What every fit takes and returns: checked samples, a background, and the result."""
