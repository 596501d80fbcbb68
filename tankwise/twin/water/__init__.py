"""The simulated water: tanks, flows and draws that differ from the scheme file."""
