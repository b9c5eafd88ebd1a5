"""Steps on a P whose rows are spread over several clusters."""
