"""Array code for several objectives. Values have a row for each point, and lower is better."""
