"""Array numerics that know nothing of bases."""
