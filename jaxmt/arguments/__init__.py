"""What happens to arguments before any mathematics. Nothing here knows of bases."""
