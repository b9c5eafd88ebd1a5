"""Feature maps: what is done to each row before it is clustered."""
