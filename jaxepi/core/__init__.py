"""Models, flows, schedules, stratification and errors."""
