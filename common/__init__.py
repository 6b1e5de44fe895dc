"""What both ends must agree on: settings, messages, triggers, byte counts and logs."""
