"""The loop, schedules, steps, proposals, stopping and checkpoints."""
