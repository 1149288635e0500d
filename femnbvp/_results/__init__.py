"""What users read: functions, solutions and their histories."""
