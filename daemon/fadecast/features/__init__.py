"""From samples to 12-hour windows and discharges. These are pure functions, with no database, socket or clock."""
