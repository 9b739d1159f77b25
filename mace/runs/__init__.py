"""One module a public function: read, compute, write. Batches of such runs too."""
