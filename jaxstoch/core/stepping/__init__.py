"""What lies behind `init`, `step`, `ask` and `tell`. No algorithm calls it."""
