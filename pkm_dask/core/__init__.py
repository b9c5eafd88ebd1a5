"""What every layer computes with: arrays, summaries, sparse rows and the geometry. Nothing is compiled."""
