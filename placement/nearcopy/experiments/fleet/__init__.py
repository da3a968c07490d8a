"""`nearcopy experiment fleet`: a real coordinator under a simulated fleet. Each part is a process."""
